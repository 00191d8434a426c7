"""Decodes a serial board's frames."""

import numpy as np
from numpy.typing import NDArray

from instruments.boards.checksums import checksums
from instruments.stream_spec import Frame


class Damaged(ValueError):
    """These bytes are not an unbroken run of good frames."""


def decode_frames(
    data: bytes, frame: Frame, channels: int, previous: int | None = None
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Signed codes with a row for each channel, and the counters. `previous` is the counter of the frame before."""
    places = frame.places(channels)
    if len(data) % frame.size(channels):
        raise Damaged("a frame is cut short")
    rows = np.frombuffer(data, np.uint8).reshape(-1, frame.size(channels))
    for name, pattern in (("header", frame.header), ("footer", frame.footer)):
        if not _matches(rows[:, places[name]], pattern):
            raise Damaged(f"a frame lacks its {name} {pattern}")
    if frame.checksum != "none":
        sent = _integers(rows[:, places["checksum"]], frame.checksum_order or frame.byte_order)
        if (checksums(frame.checksum, rows[:, frame.checksum_from : places["checksum"].start]) != sent).any():
            raise Damaged(f"a frame has a wrong {frame.checksum} checksum")
    counters = _integers(rows[:, places["counter"]], frame.byte_order)
    if frame.counter_bytes:
        check_counters(counters if previous is None else np.append(previous, counters), frame.modulus)
    fields = rows[:, places["samples"]].reshape(len(rows), channels, frame.sample_bytes)
    return _codes(_integers(fields, frame.byte_order), frame).T, counters


def check_counters(counters: NDArray[np.int64], modulus: int, step: int = 1) -> None:
    if len(wrong := np.flatnonzero(np.diff(counters) % modulus != step)):
        before, after = counters[wrong[0] : wrong[0] + 2]
        raise Damaged(
            f"frame {before} came twice" if before == after else f"the counter jumps from {before} to {after}"
        )


def _matches(fields: NDArray[np.uint8], pattern: str) -> bool:
    mask = "".join("0" if digit == "?" else "F" for digit in pattern.replace(" ", ""))
    wanted, cared_for = (np.frombuffer(bytes.fromhex(text), np.uint8) for text in (pattern.replace("?", "0"), mask))
    return bool((fields & cared_for == wanted).all())


def _codes(words: NDArray[np.int64], frame: Frame) -> NDArray[np.float64]:
    if frame.coding == "float":
        values = words.astype(np.uint32).view(np.float32)
        if not np.isfinite(values).all():
            raise Damaged("a sample is not a number")
        return values.astype(float)
    half = 1 << (frame.code_bits - 1)
    unsigned = (words >> frame.shift) + (half if frame.coding == "twos-complement" else 0)
    return np.asarray(unsigned % (2 * half) - half, float)


def _integers(fields: NDArray[np.uint8], byte_order: str) -> NDArray[np.int64]:
    weights = 256 ** np.arange(fields.shape[-1], dtype=np.int64)
    return fields @ (weights[::-1] if byte_order == "big" else weights)
