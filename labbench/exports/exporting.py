"""Picks the runs, and puts the exported file in place whole or not at all."""

import contextlib
import importlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from instruments.errors import UsageError
from labbench.production.index import read_index
from labbench.production.selection import select
from labbench.store import open_run
from labbench.store.journal import JOURNAL_SUFFIX


@dataclass(frozen=True)
class Exported:
    runs: int
    simulated: bool
    damaged: int
    warnings: list[str]


def export_runs(paths: Iterable[Path], kind: str, target: Path, *, simulated: bool = False) -> Exported:
    if target.suffix in (".h5", JOURNAL_SUFFIX) or str(target) == "-" or (target.exists() and not target.is_file()):
        raise UsageError(f"-o {target} is a run, a folder or a stream. Name an ordinary file, such as results.{kind}.")
    target = target.resolve() if target.is_symlink() else target  # /dev/stdout is a link, too
    index = read_index(paths)
    entries, warnings = select(index, simulated)
    if kind == "stdf" and len(lots := {entry.lot or "" for entry in entries}) > 1:
        warnings.append(f"An STDF file names one lot, and these runs are of {len(lots)}: it names the first run's.")
    writer = importlib.import_module(f"labbench.exports.{kind}_export")
    unfinished = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        writer.write(unfinished, (open_run(_current(Path(entry.file)), records=False) for entry in entries))
        unfinished.replace(target)
    except OSError as error:
        raise UsageError(f"Cannot write {target}: {error.strerror or error}. Name another file with -o.") from None
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink()
    return Exported(len(entries), entries[0].simulated, len(index.damaged), warnings)


def _current(path: Path) -> Path:
    """A station may have finished the run since the folder was read."""
    return path if path.exists() else path.with_suffix(".h5")
