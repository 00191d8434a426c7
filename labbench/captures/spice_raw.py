"""SPICE's rawfile in its text form, as ngspice and LTspice write it: each point takes a line for each variable."""

import re

import numpy as np

from instruments.errors import UsageError
from labbench.captures.capture import Column, Table, Unit

_UNITS = {"time": Unit("s"), "voltage": Unit("V"), "current": Unit("A"), "device_current": Unit("A")}


def is_spice_raw(data: bytes) -> bool:
    return bool(re.search(rb"(?m)^Plotname:.*\s+Flags:", data[:4096]))


def read_spice_raw(data: bytes) -> Table:
    parts = re.split(rb"(?m)^Values:\s*$", data)
    if len(parts) != 2:
        what = "of several analyses" if parts[1:] else "in binary"
        raise UsageError(f"it is a SPICE rawfile {what}. Export the transient as text, or with ngspice's wrdata.")
    head = parts[0].decode(errors="replace")
    variables = re.findall(r"(?m)^\s+\d+\s+(\S+)\s+(\S+)", head.rpartition("Variables:")[2])
    if not variables or variables[0][1] != "time":
        raise UsageError("it is a SPICE rawfile of another analysis than a transient, so it holds no waveform.")
    cells, width = parts[1].split(), 1 + len(variables)
    try:
        points = np.array(cells[: len(cells) // width * width], float).reshape(-1, width)
    except ValueError as error:
        raise UsageError(f"it is a damaged SPICE rawfile ({error}). Run the simulation again.") from None
    if len(wrong := np.flatnonzero(points[:, 0] != np.arange(len(points)))):
        raise UsageError(f"it is a SPICE rawfile that is damaged at point {wrong[0]}. Run the simulation again.")
    columns = [Column(name, points[:, n].copy(), _UNITS.get(kind)) for n, (name, kind) in enumerate(variables, 1)]
    columns[0].role = "time"
    promised = re.search(r"No\. Points:\s*(\d+)", head)
    return Table("SPICE rawfile", columns, promised=int(promised[1]) if promised else None, from_simulator=True)
