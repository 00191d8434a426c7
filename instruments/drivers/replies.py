"""SCPI wire formats, as plain functions. A reply that is not what was asked for raises ValueError."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

OVERLOAD = 9.9e37
MAX_BLOCK_BYTES = 1 << 30
MOST_PADDING = 64
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def format_number(value: float) -> str:
    return f"{value:.12g}"


def parse_number(reply: str) -> float:
    """9.9E37 is infinity and 9.91E37 is NaN."""
    if len(reply) > 64 or not _NUMBER.fullmatch(reply := reply.strip()):
        raise ValueError("not a number")
    value = float(reply)
    if value == 9.91e37:
        return math.nan
    return math.copysign(math.inf, value) if abs(value) >= OVERLOAD else value


def parse_boolean(reply: str) -> bool:
    word = reply.strip().upper().removeprefix("+")
    if word not in ("0", "1", "ON", "OFF"):
        raise ValueError("not a boolean")
    return word in ("1", "ON")


def parse_error(reply: str) -> int:
    code, comma, _ = reply.partition(",")
    if not comma or not re.fullmatch(r"[+-]?\d{1,10}", code.strip(), re.ASCII):
        raise ValueError("not an entry of the error queue")
    return int(code)


def format_block(data: bytes) -> bytes:
    length = str(len(data))
    return f"#{len(length)}{length}".encode() + data


def read_block(read: Callable[[int], bytes], expected: int | None = None) -> bytes:
    """A block's data, by length, leaving its terminator unread. `expected` is the length of a `#0` block."""
    start = read(2)
    for _ in range(MOST_PADDING):  # of the reply before
        if start[:1] != b"\0":
            break
        start = start[1:] + read(1)
    if start[:1] != b"#" or not start[1:].isdigit():
        raise ValueError(f"not a block: it starts {start!r}")
    if start == b"#0":
        if expected is None:
            raise ValueError("a block of unknown length")
        return read(expected)
    digits = read(int(start[1:]))
    if not digits.isdigit() or int(digits) > MAX_BLOCK_BYTES or expected not in (None, int(digits)):
        raise ValueError(f"a block of {digits!r} bytes" + (f", not {expected}" if expected is not None else ""))
    return read(int(digits)) if int(digits) else b""


def mark_overloads(readings: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.abs(readings) < 0.99 * OVERLOAD, readings, np.copysign(np.inf, readings))
