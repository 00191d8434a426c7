"""The checksums that a board file can name, over many frames at once."""

import functools

import numpy as np
from numpy.typing import NDArray

from instruments.stream_spec import Checksum

# Width, polynomial, initial value, and whether bits go least significant first (the polynomial is then reversed).
_CRCS = {
    "crc8": (8, 0x07, 0, False),
    "crc8-maxim": (8, 0x8C, 0, True),
    "crc16-ccitt": (16, 0x1021, 0xFFFF, False),
    "crc16-xmodem": (16, 0x1021, 0, False),
    "crc16-modbus": (16, 0xA001, 0xFFFF, True),
}


def checksums(name: Checksum, rows: NDArray[np.uint8]) -> NDArray[np.int64]:
    """One for each row of bytes."""
    if name == "xor8":
        return np.asarray(np.bitwise_xor.reduce(rows, axis=1), np.int64)
    if name not in _CRCS:
        total = rows.sum(axis=1, dtype=np.int64)
        return np.asarray((-total if name == "sum8-negated" else total) % (65536 if name == "sum16" else 256))
    width, polynomial, initial, reflected = _CRCS[name]
    table, crc = _table(width, polynomial, reflected), np.full(len(rows), initial, np.int64)
    for column in rows.T:
        if reflected:
            crc = table[(crc ^ column) & 0xFF] ^ (crc >> 8)
        else:
            crc = table[(crc >> (width - 8)) ^ column] ^ (crc << 8) % (1 << width)
    return crc


@functools.cache
def _table(width: int, polynomial: int, reflected: bool) -> NDArray[np.int64]:
    table: NDArray[np.int64] = np.arange(256, dtype=np.int64) << (0 if reflected else width - 8)
    for _ in range(8):
        if reflected:
            table = (table >> 1) ^ (table & 1) * polynomial
        else:
            table = np.asarray((table << 1) % (1 << width) ^ (table >> (width - 1)) * polynomial, np.int64)
    return table
