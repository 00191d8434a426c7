"""Decodes a serial board's frames. A damaged stream raises ValueError."""

import numpy as np
from numpy.typing import NDArray

from instruments.stream_spec import Frame


def frame_size(frame: Frame, channels: int) -> int:
    checksum = 0 if frame.checksum == "none" else 1
    return len(bytes.fromhex(frame.header)) + frame.counter_bytes + channels * frame.sample_bytes + checksum


def decode_frames(data: bytes, frame: Frame, channels: int) -> NDArray[np.int64]:
    """Signed codes, a row for each channel."""
    header = np.frombuffer(bytes.fromhex(frame.header), np.uint8)
    rows = np.frombuffer(data, np.uint8).reshape(-1, frame_size(frame, channels))
    _require((rows[:, : len(header)] == header).all(axis=1), "has no header")
    if frame.checksum == "sum8":
        _require(rows[:, :-1].sum(axis=1, dtype=np.uint8) == rows[:, -1], "has a wrong checksum")
    first = len(header) + frame.counter_bytes
    if frame.counter_bytes:
        counters = _integers(rows[:, len(header) : first], frame.byte_order)
        _require(np.diff(counters) % 256**frame.counter_bytes == 1, "is followed by a jump of the counter")
    fields = rows[:, first : first + channels * frame.sample_bytes].reshape(len(rows), channels, frame.sample_bytes)
    half = 1 << (frame.bits - 1)
    return ((_integers(fields, frame.byte_order) + half) % (2 * half) - half).T


def _integers(fields: NDArray[np.uint8], byte_order: str) -> NDArray[np.int64]:
    weights = 256 ** np.arange(fields.shape[-1], dtype=np.int64)
    return fields @ (weights[::-1] if byte_order == "big" else weights)


def _require(good: NDArray[np.bool_] | np.bool_, complaint: str) -> None:
    if not good.all():
        raise ValueError(f"frame {int(np.argmin(good))} {complaint}")
