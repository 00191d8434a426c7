"""Characterize biopotential analog front ends: measure, store, judge.

Only the names importable from this package itself are public. They load when first used, so importing it costs
nothing and changes nothing.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from labbench.version import __version__ as __version__

if TYPE_CHECKING:
    from labbench.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        # `from labbench import cli` asks here before it imports the submodule.
        if name == "__all__" or not (name.startswith("_") or importlib.util.find_spec(f"{__name__}.{name}")):
            public = importlib.import_module("labbench.public")
            if name in (*public.__all__, "__all__"):
                return getattr(public, name)
        raise AttributeError(f"module 'labbench' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*importlib.import_module("labbench.public").__all__, "__version__"]
