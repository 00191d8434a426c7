"""What a person at the terminal gets while a run goes on."""

import contextlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from labbench.engine import Watcher


def progress_bar() -> "contextlib.AbstractContextManager[Watcher | None]":
    if not sys.stderr.isatty():
        return contextlib.nullcontext()
    from labbench.output.progress import ProgressBar

    return ProgressBar()
