"""The run file. docs/run-files.md describes the layout, which plain h5py and h5dump can read."""

import math
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import h5py
import msgspec
import numpy as np
from msgspec.structs import replace

from instruments.errors import UsageError
from labbench.runs import Exchange, Header, Outcome, Progress, Run
from labbench.verdicts import judge_result
from procedures.analysis.tones import Real
from procedures.records import Record, RecordInfo
from procedures.results import Conditions, Curve, Result

T = TypeVar("T")
FORMAT = "labbench run"
FORMAT_VERSION = 1


def write_run(path: Path, run: Run) -> None:
    """In place, so the caller writes under a temporary name and renames."""
    header, progress = run.header, run.progress
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION} | _headline(run))
        _write_text(file, "header", _json(replace(header, bench_file="")))
        _write_text(file, "progress", _json(progress))
        _write_text(file, "tasks", _json([replace(outcome, results=()) for outcome in run.outcomes]))
        _write_text(file, "bench_file", header.bench_file)
        _write(file, "instruments", _table(("role", "identity"), list(progress.identities.items())))
        _write(file, "results", _results_table(run))
        _write(file, "transcript", _table(Exchange._fields, run.transcript), compression="gzip", compression_opts=1)
        records, curves = file.create_group("records"), file.create_group("curves")
        for record in run.records.values():
            _write_record(records, record)
        for number, curve in enumerate(run.curves, 1):
            table = np.rec.fromarrays(
                [curve.columns[name] for name in curve.units], dtype=[(name, "<f8") for name in curve.units]
            )
            dataset = _write(curves, f"{number:04d}_{curve.name}", table)
            dataset.attrs.update(channel=_clean(curve.channel), at=_json(curve.at), units=_json(curve.units))


def read_run(path: Path, *, records: bool = True) -> Run:
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_format(file, path)
            header = replace(_read_json(file["header"], Header), bench_file=_read(file["bench_file"]).item().decode())
            run = Run(header, _read_json(file["progress"], Progress), outcomes=_outcomes(file), path=path)
            if records:
                run.records = {name: _read_record(path, dataset) for name, dataset in file["records"].items()}
                run.curves = [_read_curve(name, dataset) for name, dataset in file["curves"].items()]
                rows = _read(file["transcript"]).tolist()
                run.transcript = [Exchange(time, *(text.decode() for text in texts)) for time, *texts in rows]
            return run
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise _damaged(path, error) from None


def _check_format(file: Any, path: Path) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise UsageError(f"{path} is HDF5, but not a labbench run. For a waveform, use `labbench analyze`.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise UsageError(f"{path} has format {version}, newer than this labbench reads ({FORMAT_VERSION}). Upgrade it.")


def _damaged(path: Path, error: Exception) -> UsageError:
    return UsageError(f"{path} is damaged, or not a labbench run ({error}). Restore it from a copy, or measure again.")


def _headline(run: Run) -> dict[str, Any]:
    """For people and other programs. labbench itself reads the header, and judges the results afresh."""
    header = run.header
    texts = {name: getattr(header, name) for name in ("name", "serial", "lot", "operator", "started", "software")}
    texts |= {"finished": run.progress.finished, "verdict": run.judgement().verdict}
    numbers = {"simulated": header.simulated, "bench_time": run.progress.bench_time}
    return {name: _clean(text or "") for name, text in texts.items()} | numbers


def _clean(text: str) -> str:
    """An HDF5 string cannot hold NUL."""
    return text.replace("\0", "\\0")


def _json(value: object) -> str:
    return msgspec.json.encode(value, enc_hook=float).decode()


def _table(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Any:
    columns = [np.array([]) for _ in names]
    for index, column in enumerate(zip(*rows, strict=True)):
        if isinstance(column[0], str):
            encoded = [_clean(text).encode() for text in column]
            columns[index] = np.array(encoded, h5py.string_dtype(length=max(1, *map(len, encoded))))
        else:
            columns[index] = np.array(column)
    return np.rec.fromarrays(columns, dtype=[(name, column.dtype) for name, column in zip(names, columns, strict=True)])


def _write(group: Any, name: str, array: Any, **options: Any) -> Any:
    dataset = group.create_dataset(name, data=array, **(options if array.size else {}))
    dataset.attrs["crc32"] = zlib.crc32(array.tobytes())
    return dataset


def _read(dataset: Any) -> Any:
    array = dataset[...]
    if zlib.crc32(array.tobytes()) != dataset.attrs["crc32"]:
        raise ValueError(f"{dataset.name} was altered after it was written")
    return array


def _write_text(file: Any, name: str, text: str) -> None:
    data = _clean(text).encode()
    _write(file, name, np.array(data, h5py.string_dtype(length=max(len(data), 1))))


def _read_json(dataset: Any, kind: type[T]) -> T:
    return msgspec.json.decode(_read(dataset).item(), type=kind)


RESULT_COLUMNS = ("metric", "channel", "at", "value", "uncertainty", "unit", "bound", "invalid", "budget", "task")


def _results_table(run: Run) -> Any:
    """Each result with its judgement. NaN and the empty text stand for none."""
    rows = []
    for outcome in run.outcomes:
        for r in outcome.results:
            judged = judge_result(r, run.header.limits)
            value, doubt, low, high = (
                math.nan if x is None else x for x in (r.value, r.uncertainty, judged.min, judged.max)
            )
            texts = (r.unit, r.bound or "", r.invalid or "", _json(r.budget))
            rows.append(
                (r.metric, r.channel, _json(r.at), value, doubt, *texts, outcome.task, low, high, judged.verdict)
            )
    return _table((*RESULT_COLUMNS, "min", "max", "verdict"), rows)


def _outcomes(file: Any) -> list[Outcome]:
    by_task: dict[int, list[Result]] = {}
    for row in _read(file["results"]).tolist():
        metric, channel, at, value, doubt, unit, bound, invalid, budget, task = row[: len(RESULT_COLUMNS)]
        result = Result(
            metric=metric.decode(),
            channel=channel.decode(),
            at=msgspec.json.decode(at, type=Conditions),
            value=None if math.isnan(value) else value,
            uncertainty=None if math.isnan(doubt) else doubt,
            unit=unit.decode(),
            bound=bound.decode() or None,
            invalid=invalid.decode() or None,
            budget=msgspec.json.decode(budget, type=dict[str, float]),
        )
        by_task.setdefault(task, []).append(result)
    return [
        replace(done, results=tuple(by_task.get(done.task, ()))) for done in _read_json(file["tasks"], list[Outcome])
    ]


def _write_record(group: Any, record: Record) -> None:
    info = record.info
    dataset = group.create_dataset(info.name, (len(info.channels), record.count), "<f8")
    checks = []
    for row in range(len(info.channels)):
        dataset[row] = samples = np.ascontiguousarray(record.row(row))
        checks.append(zlib.crc32(samples.data))
    dataset.attrs.update(unit=_clean(info.unit), rate=info.rate, info=_json(info), crc32=checks)


def _read_record(path: Path, dataset: Any) -> Record:
    info = msgspec.json.decode(dataset.attrs["info"], type=RecordInfo)
    return stored_record(path, info, dataset.shape[1])


def stored_record(path: Path, info: RecordInfo, count: int) -> Record:
    """Its samples stay in the file until they are asked for."""
    return Record(info, count, partial(_read_row, path.absolute(), f"records/{info.name}"))


def _read_row(path: Path, name: str, row: int) -> Real:
    try:
        with h5py.File(path, "r", locking=False) as file:
            samples: Real = file[name][row]
            if zlib.crc32(samples.data) != file[name].attrs["crc32"][row]:
                raise ValueError(f"{name} was altered after it was written")
            return samples
    except (OSError, KeyError, ValueError) as error:
        raise _damaged(path, error) from None


def _read_curve(name: str, dataset: Any) -> Curve:
    table, attrs = _read(dataset), dataset.attrs
    units = msgspec.json.decode(attrs["units"], type=dict[str, str])
    at = msgspec.json.decode(attrs["at"], type=Conditions)
    return Curve(name.partition("_")[2], {column: table[column] for column in units}, units, at, attrs["channel"])
