"""Runs on disk. A run grows in a journal, and becomes one HDF5 file when it ends."""

import contextlib
import re
import time
from pathlib import Path

from instruments.errors import UsageError
from labbench.runs import Run
from labbench.store.hdf5 import read_run
from labbench.store.journal import JOURNAL_SUFFIX, read_journal


def open_run(path: Path, *, records: bool = True) -> Run:
    """A folder means its newest run. Without `records` only the header and the results are read, and checked."""
    if path.is_dir():
        path = _newest(run_files(path))
    if path.suffix == JOURNAL_SUFFIX and not path.exists() and path.with_suffix(".h5").exists():
        path = path.with_suffix(".h5")  # the run has ended meanwhile
    if not path.is_file():
        raise UsageError(f"There is no run file {path}. Check its name, or give its folder for the newest run.")
    if path.suffix in (".writing", ".starting"):
        raise UsageError(f"{path} was never finished. Give its folder, or the {JOURNAL_SUFFIX} file beside it.")
    return read_journal(path) if path.suffix == JOURNAL_SUFFIX else read_run(path, records=records)


def run_files(path: Path) -> list[Path]:
    """The file itself, or a folder's runs, oldest first. A journal beside its .h5 is the newer of the two."""
    if not path.is_dir():
        return [path]
    found = {file.stem: file for suffix in (".h5", JOURNAL_SUFFIX) for file in path.glob(f"*{suffix}")}
    files = [found[stem] for stem in sorted(found) if not stem.startswith("._")]  # macOS leaves those on a share
    if not files:
        raise UsageError(f"There is no run in {path}. Give the folder that `labbench run --out` wrote to.")
    return files


def _newest(files: list[Path]) -> Path:
    """By the start in its name, since copying a folder changes the files' times."""

    def modified(file: Path) -> float:
        with contextlib.suppress(OSError):
            return file.stat().st_mtime
        return time.time()  # a journal that has just become an .h5

    def started(file: Path) -> str:
        stamp = re.match(r"\d{8}T\d{6}Z", file.name)
        return stamp[0] if stamp else time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(modified(file)))

    latest = max(map(started, files))
    return max((file for file in files if started(file) >= latest), key=modified)
