"""Takes an unbroken record from a stream of frames. Time comes from the count of samples, never from their arrival."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from instruments.boards.arrivals import Arrivals
from instruments.boards.frames import Damaged, decode_frames
from instruments.clock import Clock
from instruments.errors import PassingFault
from instruments.links import Link
from instruments.roles import Action
from instruments.stream_spec import Frame

LATENCY = 0.03  # seconds that a board may take to start
LONGEST_PAUSE = 0.6  # between two bursts of a stream
LOCK = 3  # good frames in a row that show where frames begin
LONGEST_PREAMBLE = 256  # bytes that may come first, beyond two frames


@dataclass(frozen=True)
class Stream:
    frame: Frame
    channels: int  # in a frame
    rate: float  # frames a second
    tolerance: float  # of that rate
    discard: int = 0
    advice: str = "Check its cable and power."


@dataclass(frozen=True)
class Recording:
    codes: NDArray[np.float64]  # the rows that were asked for
    first_counter: int
    marks: tuple[float, ...]
    active: frozenset[int]  # of all rows, those that were ever other than zero


def record(
    link: Link,
    clock: Clock,
    stream: Stream,
    rows: Sequence[int],
    count: int,
    actions: Sequence[Action],
    stop: Callable[[], bytes],
    flush: Callable[[], bytes] | None = None,
) -> Recording:
    """From a stream that has just been started. `stop` ends it, and returns what was still on its way.

    `flush` returns what comes later still, for a board that can tell when that has all come.
    """
    reader, marks = _Reader(link, clock, stream, rows, count), []
    try:
        started = clock.now() + reader.lock() / stream.rate
        for when, action in actions:
            reader.collect(min(round(when * stream.rate), count))
            marks.append(max(clock.now() - started, reader.filled / stream.rate))
            action()
        if actions:  # one that was slow must still fall within the record, with its aftermath
            planned, done = actions[-1][0] * stream.rate, (clock.now() - started) * stream.rate
            if done - planned > (count - planned) / 2:
                count += round(done - planned)
                reader.codes = np.pad(reader.codes, ((0, 0), (0, count - reader.codes.shape[1])))
        reader.collect(count)
        stopped = clock.now()
        rest = reader.pending + stop()
        # A burst that is still owed would pass for the start of the next record.
        owed = (stopped - started) * (1 - stream.tolerance) - (count + len(rest) // reader.size) / stream.rate
        if owed > LATENCY or reader.in_bursts:
            rest += flush() if flush else link.drain(LONGEST_PAUSE)
        reader.arrivals.note(count + len(rest) // reader.size, stopped)
        reader.arrivals.check()
    except Damaged as damage:
        with contextlib.suppress(PassingFault):
            stop()
        raise PassingFault(f"The board's stream is damaged: {damage}. {stream.advice}") from damage
    return Recording(reader.codes, reader.counters[0], tuple(marks), frozenset(map(int, np.flatnonzero(reader.active))))


class _Reader:
    """Decodes as it reads, and keeps only the chosen rows."""

    def __init__(self, link: Link, clock: Clock, stream: Stream, rows: Sequence[int], count: int) -> None:
        self._link = link
        self._clock = clock
        self._stream = stream
        self._rows = list(rows)
        self.size = stream.frame.size(stream.channels)
        self.arrivals = Arrivals(clock, stream.rate, stream.frame.modulus, stream.tolerance)
        self.codes = np.empty((len(rows), count))
        self.active = np.zeros(stream.channels, bool)
        self.counters: list[int] = []  # the first and the latest
        self.filled = 0
        self.pending = b""
        self.in_bursts = False

    def lock(self) -> int:
        """Finds the start of a frame, and returns how many frames went by."""
        stream, first_complaint = self._stream, None
        self._take(stream.discard * self.size)
        for skipped in range(2 * self.size + LONGEST_PREAMBLE):
            self._fill(LOCK * self.size)
            try:
                decode_frames(self.pending[: LOCK * self.size], stream.frame, stream.channels)
            except Damaged as complaint:
                first_complaint, self.pending = first_complaint or complaint, self.pending[1:]
            else:
                self.arrivals.note(LOCK)
                return stream.discard + skipped // self.size
        raise Damaged(
            f"no run of good frames is found ({first_complaint}; it sends {self.pending[:24].hex(' ')} ...), "
            "so the baud rate or the frame's description may be wrong"
        )

    def collect(self, total: int) -> None:
        stream = self._stream
        while (count := min(total - self.filled, max(round(self.arrivals.interval * stream.rate), 1))) > 0:
            previous = self.counters[-1] if self.counters else None
            codes, counters = decode_frames(self._take(count * self.size), stream.frame, stream.channels, previous)
            self.codes[:, self.filled : self.filled + count] = codes[self._rows]
            self.active |= codes.any(axis=1)
            self.counters = [*(self.counters[:1] or [int(counters[0])]), int(counters[-1])]
            self.filled += count
            self.arrivals.note(self.filled)

    def _take(self, size: int) -> bytes:
        self._fill(size)
        data, self.pending = self.pending[:size], self.pending[size:]
        return data

    def _fill(self, size: int) -> None:
        if (missing := size - len(self.pending)) > 0:
            began, wait = self._clock.now(), 1.1 * missing / self.size / self._stream.rate
            self.pending += self._link.read(missing, wait)
            self.in_bursts |= self._clock.now() - began > wait + 3 * LATENCY
