"""WAV, .npy, HDF5, EDF and BDF."""

import re
import struct
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import UsageError
from labbench.captures import labels
from labbench.captures.capture import Column, Table, Unit
from labbench.captures.columns import assign_roles
from labbench.units import parse_quantity

MOST_CHANNELS = 1024
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_RATE_KEY = re.compile(r"(sampl(e|ing)_?)?(rate|freq(uency)?)(_hz)?|f_?s|sfreq|srate")
_INTERVAL_KEY = re.compile(r"dt|x_?inc(rement)?|wf_increment|sampl(e|ing)_?(interval|period)")


def read_wav(path: Path) -> Table:
    """As fractions of full scale. Python's own `wave` reads neither floats nor, before 3.12, most 24-bit files."""
    data, chunks, at = memoryview(path.read_bytes()), {}, 12
    while at + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, at)
        chunks[name] = (data[at + 8 : at + 8 + size], size)
        at += 8 + size + size % 2
    form, (sound, size) = chunks[b"fmt "][0], chunks[b"data"]
    kind, count, rate, _, frame, _ = struct.unpack_from("<HHIIHH", form)
    kind, width = struct.unpack_from("<H", form, 24)[0] if kind == _EXTENSIBLE else kind, frame // count
    if (kind, width) not in ((_PCM, 1), (_PCM, 2), (_PCM, 3), (_PCM, 4), (_FLOAT, 4), (_FLOAT, 8)):
        raise UsageError("it is a compressed WAV file. Save it as PCM.")
    raw = np.frombuffer(sound[: len(sound) // frame * frame], np.uint8).reshape(-1, width)
    if kind == _FLOAT:
        values = raw.view(f"<f{width}").astype(float)
    elif width == 1:
        values = (raw - 128.0) / 128
    else:
        values = np.pad(raw, ((0, 0), (4 - width, 0))).view("<i4") / 2.0**31
    columns = [Column("", column.copy()) for column in values.reshape(-1, count).T]
    table = Table(f"WAV, {8 * width} bits, as fractions of full scale", columns, float(rate) or None, size // frame)
    if kind == _PCM and len(railed := np.flatnonzero((values == -1) | (values >= 1 - 2.0 ** (1 - 8 * width)))) > 1:
        table.warnings.append(f"At full scale, so perhaps clipped: {table.name_rows(np.unique(railed // count))}.")
    return table


def read_npy(path: Path) -> Table:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return _table("NumPy array", _columns("", loaded, None), None, [])
    with loaded:
        arrays = dict(loaded)
    scalars = {name: array for name, array in arrays.items() if array.size == 1}
    found = [column for name, array in arrays.items() for column in _columns(name, array, _unit(scalars))]
    return _table("NumPy archive", found, _rate(scalars), [])


def read_hdf5(path: Path, wanted: Sequence[str]) -> Table:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if str(file.attrs.get("format")) == "labbench run":
            raise UsageError("it is a labbench run. Use `labbench show`, `reanalyze` or `report`.")
        datasets: list[Any] = []
        file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
        scalars = {item.name.rpartition("/")[2]: item[()] for item in datasets if item.size == 1}
        columns: list[Column] = []
        rates = {}
        for dataset in (item for item in datasets if (item.size or 0) > 1):
            known = scalars | dict(file.attrs) | dict(dataset.parent.attrs) | dict(dataset.attrs)
            own = _columns(dataset.name.rpartition("/")[2], dataset[()], _unit(known))
            for column in own:
                if any(other.name == column.name for other in columns):
                    column.name = f"{dataset.parent.name}/{column.name}".lstrip("/")
                if labels.is_time(column.name):  # the file's unit is that of its signals
                    column.unit = _unit(dict(dataset.attrs)) if len(own) == 1 else labels.split_heading(column.name)[1]
                else:
                    _scale(column, known, whole=dataset.dtype.kind in "iu")
                rates[column.name] = _rate(known)
            columns += own
    return _alike("HDF5", columns, rates, wanted)


def read_edf(path: Path, wanted: Sequence[str], *, bdf: bool) -> Table:
    try:
        import edfio
    except ImportError:
        raise UsageError("EDF and BDF files need an extra. Install it with: pip install 'afe-labbench[edf]'") from None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recording = edfio.read_bdf(path) if bdf else edfio.read_edf(path, lazy_load_data=False)
        signals = [signal for signal in recording.signals if signal.label.strip().lower() != "status"]
        columns = [Column(s.label, np.array(s.data, float), labels.parse_unit(s.physical_dimension)) for s in signals]
    table = _alike("BDF" if bdf else "EDF", columns, {s.label: float(s.sampling_frequency) for s in signals}, wanted)
    table.unused += [signal.label for signal in recording.signals if signal.label.strip().lower() == "status"]
    table.warnings += dict.fromkeys(str(warning.message) for warning in caught)
    if not recording.is_continuous:
        length = len(table.columns[0].values)
        table.interruptions = list(range(0, length, length // recording.num_data_records))[1:]
        table.warnings.append("The recording has gaps between its data records, so none is joined to the next.")
    return table


def _columns(name: str, array: Any, unit: Unit | None) -> list[Column]:
    if array.dtype.names:
        return [column for field in array.dtype.names for column in _columns(field, array[field], unit)]
    array = np.squeeze(array)
    if array.dtype.kind not in "iuf" or not (
        array.ndim == 1 or (array.ndim == 2 and min(array.shape) <= MOST_CHANNELS)
    ):
        return []
    name, own = labels.split_heading(name)
    if array.ndim == 1:
        return [Column(name, array.astype(float), own or unit)]
    rows = array.T if array.shape[0] > array.shape[1] else array
    return [Column(name and f"{name} {n}", row.astype(float), own or unit) for n, row in enumerate(rows, 1)]


def _scale(column: Column, known: Mapping[str, Any], *, whole: bool) -> None:
    """Keysight, NWB and netCDF store codes, and how to scale them. Keysight's floats are scaled already."""
    for factor, offset in (("YInc", "YOrg"), ("conversion", "offset"), ("scale_factor", "add_offset")):
        if factor in known and (whole or factor != "YInc"):
            column.values = column.values * float(_text(known[factor])) + float(_text(known.get(offset, 0.0)))
            return
    if whole and column.unit == Unit("V"):  # nobody records whole volts, so the scale has a name that we do not know
        column.unit = labels.CODES


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) == 1 else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit(known: Mapping[str, Any]) -> Unit | None:
    keys = [key for key in known if re.fullmatch(r"(y_?)?units?|unit_string", key.lower())]
    return labels.parse_unit(_text(known[keys[-1]])) if keys else None


def _rate(known: Mapping[str, Any]) -> float | None:
    for key, value in reversed(list(known.items())):
        plain = key.lower().replace(" ", "_")
        is_rate = _RATE_KEY.fullmatch(plain) and not plain.startswith("freq")
        text = _text(value) if is_rate or _INTERVAL_KEY.fullmatch(plain) else ""
        if text and (number := parse_quantity(text, "Hz" if is_rate else "s")) > 0:
            return number if is_rate else 1 / number
    return None


def _alike(form: str, columns: list[Column], rates: Mapping[str, float | None], wanted: Sequence[str]) -> Table:
    """Signals of one length and rate: those like the one asked for, or else those that hold the most samples."""
    signals = [column for column in columns if not labels.is_time(column.name)] or columns
    asked = [column for column in signals if column.name.lower() in map(str.lower, wanted)]
    sizes: Counter[tuple[int, float | None]] = Counter()
    for column in asked or signals:
        sizes[len(column.values), rates[column.name]] += len(column.values)
    length, rate = sizes.most_common(1)[0][0] if sizes else (0, None)
    kept = [c for c in columns if len(c.values) == length and (rates[c.name] == rate or labels.is_time(c.name))]
    others = [column.name for column in columns if not any(column is other for other in kept)]
    table = _table(form, kept, rate, others)
    if others and not asked:
        table.warnings.append(f"Of another length or rate, so read only with --channel: {', '.join(others[:12])}.")
    return table


def _table(form: str, columns: list[Column], rate: float | None, unused: list[str]) -> Table:
    if not columns:
        raise UsageError("it holds no array of real numbers, in one or two dimensions. Save the samples as one.")
    length = max(len(column.values) for column in columns)
    unused += [column.name for column in columns if len(column.values) < length]
    table = Table(form, [column for column in columns if len(column.values) == length], rate, unused=unused)
    assign_roles(table)
    return table
