"""Runs on disk. A run grows in a journal, and becomes one HDF5 file when it ends."""

from pathlib import Path

from instruments.errors import UsageError
from labbench.runs import Run
from labbench.store.hdf5 import read_run
from labbench.store.journal import JOURNAL_SUFFIX, read_journal


def open_run(path: Path, *, records: bool = True) -> Run:
    """A folder means its newest run. Without `records` only the header and the results are read."""
    if path.is_dir():
        path = max(run_files(path), key=lambda file: (file.stat().st_mtime_ns, file.name))
    if not path.is_file():
        raise UsageError(f"There is no run file {path}. Check its name, or give its folder for the newest run.")
    return read_journal(path) if path.suffix == JOURNAL_SUFFIX else read_run(path, records=records)


def run_files(path: Path) -> list[Path]:
    """The file itself, or a folder's runs, oldest first. A journal beside its .h5 is the newer of the two."""
    if not path.is_dir():
        return [path]
    found = {file.stem: file for suffix in (".h5", JOURNAL_SUFFIX) for file in path.glob(f"*{suffix}")}
    if not found:
        raise UsageError(f"There is no run in {path}. Give the folder that `labbench run --out` wrote to.")
    return [found[stem] for stem in sorted(found)]
