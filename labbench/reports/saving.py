"""Writes reports and plots to the disk."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from instruments.errors import UsageError
from labbench.reports.drawing import render
from labbench.reports.plot import Plot


def save_page(path: Path, page: str) -> None:
    _save(path, page.encode(), "-o")


def save_plots(folder: Path, plots: Sequence[Plot], kind: str, prefix: str = "") -> list[Path]:
    paths = []
    seen: Counter[str] = Counter()
    for plot in plots:
        name = re.sub(r"[^A-Za-z0-9]+", "-", plot.name).strip("-")[:80] or "plot"
        seen[name.lower()] += 1
        paths.append(folder / (prefix + name + f"-{seen[name.lower()]}" * (seen[name.lower()] > 1) + f".{kind}"))
        _save(paths[-1], render(plot, kind), "--plots")
    return paths


def _save(path: Path, data: bytes, option: str) -> None:
    """An earlier file of that name stays whole until the new one is."""
    unfinished = path.with_name(f".{os.getpid()}.writing")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(data)
        unfinished.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another place with {option}.") from None
