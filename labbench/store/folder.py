"""A run's place in the results folder: its name, its journal, and the step from journal to HDF5."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

from msgspec.structs import replace

from instruments.errors import BenchError, UsageError
from labbench.runs import Header, Run
from labbench.store.hdf5 import write_run
from labbench.store.journal import JOURNAL_SUFFIX, Journal


def file_stem(header: Header) -> str:
    """Portable whatever the serial, sorted by time, and unique without asking the folder."""
    stamp = re.sub(r"[-:]", "", header.started[:19]) + "Z"
    words = ("SIM" if header.simulated else "", header.serial or "", header.name)
    safe = [re.sub(r"[^A-Za-z0-9]+", "-", word).strip("-")[:40] for word in words]
    return "_".join(filter(None, (stamp, *safe, header.id[:8])))


def begin(folder: Path, run: Run) -> Journal:
    """Proves that the folder takes a file, before anything is measured. A resumed run keeps its name."""
    stem = run.path.stem if run.path else file_stem(run.header)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Journal(folder / (stem + JOURNAL_SUFFIX), run)
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None


def restart(journal: Journal, header: Header) -> Journal:
    """The same run under a corrected header, and the name that goes with it."""
    run = journal.run
    run.header, run.path = header, None
    fresh = begin(journal.path.parent, run)
    discard(journal)
    return fresh


def discard(journal: Journal) -> None:
    journal.close()
    with contextlib.suppress(OSError):
        journal.path.unlink()


def finish(journal: Journal) -> None:
    """The .h5 appears whole or not at all, and the journal goes only after it.

    If it cannot be saved, the run becomes an error that says where its records are, and BenchError is raised.
    """
    run, final = journal.run, journal.path.with_suffix(".h5")
    with contextlib.closing(journal):
        try:
            with contextlib.suppress(BenchError):  # the .h5 will say the same
                journal.add_progress()
            _save(final, run)
        except (OSError, RuntimeError, ValueError) as error:
            reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
            _fail(run, f"Cannot save {final}: {reason}.")
            _fail(run, _rescue(journal))
            raise BenchError(run.progress.error) from None
    with contextlib.suppress(OSError):
        journal.path.unlink()


def _save(final: Path, run: Run) -> None:
    unfinished = final.with_suffix(".writing")
    try:
        records = write_run(unfinished, run, final)
        with unfinished.open("rb+") as file:
            os.fsync(file.fileno())
        unfinished.replace(final)
    except BaseException:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise
    run.path, run.records = final, records
    with contextlib.suppress(OSError):  # Windows and some shares cannot sync a folder
        descriptor = os.open(final.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _fail(run: Run, reason: str) -> None:
    progress = run.progress
    status = "error" if progress.status == "complete" else progress.status
    run.progress = replace(progress, status=status, error=" ".join(filter(None, (progress.error, reason))))


def _rescue(journal: Journal) -> str:
    """Where the records are now. If the journal lacks some or has vanished, they go to this computer's own disk."""
    with contextlib.suppress(BenchError):
        journal.add_progress()
    remedy = "Free some space or reconnect the folder, then finish it with `labbench resume`."
    if not journal.is_whole():
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            _save(Path(tempfile.mkdtemp(prefix="labbench-rescued-")) / f"{journal.path.stem}.h5", journal.run)
    if journal.run.path and os.path.exists(journal.run.path):  # noqa: PTH110  (Path.exists raises on a lost share)
        return f"What was measured is in {journal.run.path}. {remedy}"
    journal.run.path = None
    return "No other place took it either, so it is lost. Reconnect the folder and measure again."
