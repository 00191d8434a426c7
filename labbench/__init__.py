"""Characterize biopotential analog front ends: measure, store, judge."""

from labbench.version import __version__

__all__ = ["__version__"]
