"""A run's place in the results folder: its name, its journal, and the step from journal to HDF5."""

import contextlib
import os
import re
from pathlib import Path

from instruments.errors import BenchError, UsageError
from labbench.runs import Header, Run
from labbench.store.hdf5 import stored_record, write_run
from labbench.store.journal import JOURNAL_SUFFIX, Journal


def file_stem(header: Header) -> str:
    """Portable whatever the serial, sorted by time, and unique without asking the folder."""
    stamp = re.sub(r"[-:]", "", header.started[:19]) + "Z"
    words = ("SIM" if header.simulated else "", header.serial or "", header.name)
    safe = [re.sub(r"[^A-Za-z0-9]+", "-", word).strip("-")[:40] for word in words]
    return "_".join(filter(None, (stamp, *safe, header.id[:8])))


def begin(folder: Path, run: Run) -> Journal:
    """Proves that the folder takes a file, before anything is measured."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Journal(folder / (file_stem(run.header) + JOURNAL_SUFFIX), run)
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None


def finish(journal: Journal) -> None:
    """The .h5 appears whole or not at all, and the journal goes only after it."""
    run, final, unfinished = journal.run, journal.path.with_suffix(".h5"), journal.path.with_suffix(".writing")
    try:
        with contextlib.closing(journal):
            journal.add_progress()
        write_run(unfinished, run)
        with unfinished.open("rb+") as file:
            os.fsync(file.fileno())
        unfinished.replace(final)
        run.path = final
        run.records = {name: stored_record(final, record.info, record.count) for name, record in run.records.items()}
        journal.path.unlink()
    except (OSError, RuntimeError) as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise BenchError(
            f"Cannot save {final}: {error}. Free some space or reconnect the folder; what was measured is in "
            f"{journal.path}, if that still exists."
        ) from None
