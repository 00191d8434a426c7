"""An append-only file that survives kill -9, which HDF5 written in place does not.

Each entry is two lengths, a CRC, JSON and raw samples. Reading stops at the first entry that is not whole.
"""

import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from instruments.errors import UsageError
from labbench.runs import Exchange, Header, Outcome, Progress, Run
from procedures.analysis.tones import Real
from procedures.records import Record, RecordInfo
from procedures.results import Conditions, Curve

JOURNAL_SUFFIX = ".partial"
MAGIC = b"labbench journal 1\n"
PREFIX = struct.Struct("<IQI")
SYNC_INTERVAL = 1.0  # seconds of work that a power cut may cost; a kill costs none
KEPT_IN_MEMORY = 1 << 17  # samples; longer records are read back from the file


class _StoredCurve(msgspec.Struct):
    name: str
    channel: str
    at: Conditions
    units: dict[str, str]
    length: int


class _Entry(msgspec.Struct, omit_defaults=True):
    header: Header | None = None
    progress: Progress | None = None
    record: RecordInfo | None = None
    outcome: Outcome | None = None
    curves: list[_StoredCurve] = []
    transcript: list[Exchange] = []


class Journal:
    """Adds to a run and to its file together. Raises OSError."""

    def __init__(self, path: Path, run: Run) -> None:
        """Starts the file with all that `run` holds; it appears under its name only when that is written."""
        self.path, self.run = path, run
        starting = path.with_suffix(".starting")
        self._file = starting.open("wb")
        self._synced = time.monotonic()
        self._transcribed = 0
        self._file.write(MAGIC)
        self._append(_Entry(header=run.header, progress=run.progress))
        records, outcomes, curves = list(run.records.values()), run.outcomes, run.curves
        run.records, run.outcomes, run.curves = {}, [], []
        for record in records:
            self.add_record(record.info, np.array([record.row(row) for row in range(len(record.info.channels))]))
        for outcome in outcomes:
            self.add_outcome(outcome, curves if outcome is outcomes[-1] else ())
        self.close()
        starting.replace(path)
        self._file = path.open("ab")
        run.path = path

    def add_record(self, info: RecordInfo, samples: Real) -> Record:
        samples = np.ascontiguousarray(samples, "<f8")
        offset = self._append(_Entry(record=info, progress=self.run.progress), samples)
        small = samples.size <= KEPT_IN_MEMORY
        record = Record.of(info, samples) if small else _stored_record(self.path, info, offset, samples.size)
        self.run.records[info.name] = record
        return record

    def add_outcome(self, outcome: Outcome, curves: Sequence[Curve]) -> None:
        described = [
            _StoredCurve(c.name, c.channel, c.at, c.units, len(next(iter(c.columns.values())))) for c in curves
        ]
        values = np.concatenate([np.zeros(0), *(curve.columns[name] for curve in curves for name in curve.units)])
        self._append(_Entry(outcome=outcome, curves=described, progress=self.run.progress), values)
        self.run.outcomes.append(outcome)
        self.run.curves += curves

    def add_progress(self) -> None:
        self._append(_Entry(progress=self.run.progress))

    def close(self) -> None:
        self._file.close()

    def _append(self, entry: _Entry, samples: Real | None = None) -> int:
        """Returns where the samples start."""
        entry.transcript = self.run.transcript[self._transcribed :]
        text = msgspec.json.encode(entry, enc_hook=float)
        data = samples.data.cast("B") if samples is not None and samples.size else b""
        self._file.write(PREFIX.pack(len(text), len(data), zlib.crc32(data, zlib.crc32(text))) + text)
        offset = self._file.tell()
        self._file.write(data)
        self._file.flush()
        self._transcribed += len(entry.transcript)
        if time.monotonic() - self._synced > SYNC_INTERVAL:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()
        return offset


def read_journal(path: Path) -> Run:
    run: Run | None = None
    with path.open("rb") as file:
        for entry, offset, data in _entries(file, path.stat().st_size):
            run = Run(entry.header, path=path) if entry.header else run
            if run is None:
                break
            run.progress = entry.progress or run.progress
            run.transcript += entry.transcript
            if entry.record:
                run.records[entry.record.name] = _stored_record(path, entry.record, offset, len(data) // 8)
            if entry.outcome:
                run.outcomes.append(entry.outcome)
                run.curves += _curves(entry.curves, np.frombuffer(data, "<f8"))
    if run is None:
        raise UsageError(
            f"{path} is not a journal that this labbench can read. Is it damaged, or from a newer version?"
        )
    return run


def _entries(file: BinaryIO, size: int) -> Iterator[tuple[_Entry, int, bytes]]:
    if file.read(len(MAGIC)) != MAGIC:
        return
    while len(prefix := file.read(PREFIX.size)) == PREFIX.size:
        text_length, data_length, crc = PREFIX.unpack(prefix)
        if not text_length or file.tell() + text_length + data_length > size:
            return
        text, offset, data = file.read(text_length), file.tell(), file.read(data_length)
        if zlib.crc32(data, zlib.crc32(text)) != crc:
            return
        yield msgspec.json.decode(text, type=_Entry), offset, data


def _stored_record(path: Path, info: RecordInfo, offset: int, size: int) -> Record:
    count = size // len(info.channels)
    return Record(info, count, partial(_read_row, path, offset, count))


def _read_row(path: Path, offset: int, count: int, row: int) -> Real:
    return np.fromfile(path, "<f8", count, offset=offset + 8 * count * row)


def _curves(described: list[_StoredCurve], values: Real) -> Iterator[Curve]:
    for curve in described:
        block, values = np.split(values, [curve.length * len(curve.units)])
        columns = dict(zip(curve.units, block.reshape(len(curve.units), curve.length), strict=True))
        yield Curve(curve.name, columns, curve.units, curve.at, curve.channel)
