"""The decoder against frames that are built a byte at a time, and against published check values."""

import binascii
import functools
import operator
import struct

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.boards.checksums import checksums
from instruments.boards.frames import Damaged, decode_frames
from instruments.stream_spec import Frame

SEEDED = settings(max_examples=40, derandomize=True, deadline=None, database=None)
CHECKS = {
    "none": (0, lambda data: 0),
    "sum8": (1, lambda data: sum(data) % 256),
    "sum8-negated": (1, lambda data: -sum(data) % 256),
    "xor8": (1, lambda data: functools.reduce(operator.xor, data)),
    "sum16": (2, lambda data: sum(data) % 65536),
    "crc16-ccitt": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
    "crc16-xmodem": (2, lambda data: binascii.crc_hqx(data, 0)),
}


@st.composite
def streams(draw, checks=tuple(CHECKS)):
    """A frame, the codes of four frames, and those frames."""
    width, channels = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    bits = draw(st.integers(2, 8 * width))
    frame = Frame(
        layout=("header", *draw(st.permutations(["counter", "samples", "skip 2"])), "checksum", "footer"),
        header="A5 5A",
        footer=draw(st.sampled_from(["", "C?"])),
        counter_bytes=draw(st.integers(1, 4)),
        sample_bytes=width,
        bits=bits,
        shift=draw(st.integers(0, 8 * width - bits)),
        coding=draw(st.sampled_from(["twos-complement", "offset-binary"])),
        byte_order=(order := draw(st.sampled_from(["big", "little"]))),
        checksum=draw(st.sampled_from(checks)),
    )
    half = 2 ** (bits - 1)
    code = st.sampled_from([-half, -1, 0, half - 1]) | st.integers(-half, half - 1)
    codes = [[draw(code) for _ in range(channels)] for _ in range(4)]
    frames = []
    for number, row in enumerate(codes, -2):  # through the counter's wrap
        words = [(c + half if frame.coding == "offset-binary" else c % (2 * half)) << frame.shift for c in row]
        fields = {
            "header": b"\xa5\x5a",
            "counter": (number % 256**frame.counter_bytes).to_bytes(frame.counter_bytes, order),
            "samples": b"".join(word.to_bytes(width, order) for word in words),
            "skip 2": b"\xa5\x5a",
        }
        body = b"".join(fields[name] for name in frame.layout[:4])
        size, check = CHECKS[frame.checksum]
        frames.append(body + check(body).to_bytes(size, order) + bytes([0xC3 + number] if frame.footer else []))
    return frame, codes, frames


@SEEDED
@given(streams())
def test_any_layout_gives_its_codes_back_and_shows_a_lost_or_repeated_frame(stream):
    frame, codes, frames = stream
    assert decode_frames(b"".join(frames), frame, len(codes[0]))[0].T.tolist() == codes
    for order, complaint in (((0, 1, 3), "jumps"), ((0, 1, 1), "twice")):
        with pytest.raises(Damaged, match=complaint):
            decode_frames(b"".join(frames[index] for index in order), frame, len(codes[0]))


@SEEDED
@given(streams(checks=tuple(CHECKS)[1:]), st.data())
def test_a_checksum_catches_any_flipped_bit(stream, data):
    frame, codes, frames = stream
    damaged = bytearray(frames[0])
    damaged[data.draw(st.integers(0, len(damaged) - 2))] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(Damaged):
        decode_frames(bytes(damaged), frame, len(codes[0]))


@pytest.mark.parametrize(
    ("name", "check"),
    {"crc8": 0xF4, "crc8-maxim": 0xA1, "crc16-ccitt": 0x29B1, "crc16-xmodem": 0x31C3, "crc16-modbus": 0x4B37}.items(),
)
def test_crcs_give_their_published_check_values(name, check):
    assert checksums(name, np.frombuffer(b"123456789", np.uint8)[None, :]).tolist() == [check]


def test_float_samples():
    frame = Frame(header="7E", counter_bytes=0, sample_bytes=4, coding="float", byte_order="little")
    assert decode_frames(b"\x7e" + struct.pack("<2f", -1.5, 0.25), frame, 2)[0].tolist() == [[-1.5], [0.25]]
    with pytest.raises(Damaged, match="not a number"):
        decode_frames(b"\x7e" + struct.pack("<f", float("nan")), frame, 1)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"header": "0xA5"}, "hex digits"),
        ({"header": "??"}, "fixed digit"),
        ({"layout": ["header", "samples"]}, "counter_bytes must be 0"),
        ({"layout": ["header", "counter", "samples", "padding"]}, "padding"),
        ({"bits": 24}, "do not fit"),
        ({"coding": "float"}, "sample_bytes = 4"),
        ({"counter_modulus": 300}, "cannot count"),
    ],
)
def test_an_impossible_frame_is_refused(keys, complaint):
    with pytest.raises(msgspec.ValidationError, match=complaint):
        msgspec.convert({"header": "A5"} | keys, Frame)
