"""Finds the loss that a counter cannot show, a whole number of its cycles, from when the frames arrived."""

import numpy as np
from numpy.typing import NDArray

from instruments.boards.frames import Damaged
from instruments.clock import Clock

WINDOW = 3.0  # seconds within which a link that delivers in bursts, or a busy host, has caught up
SMALLEST_GAP = 0.05  # seconds; less is the host's own jitter
UNCOUNTED_GAP = 0.25  # for a stream with no counter


class Arrivals:
    """A late frame is followed by timely ones. After a loss, every frame is late by the same time."""

    def __init__(self, clock: Clock, rate: float, modulus: int, tolerance: float) -> None:
        """`tolerance` is that of the rate; `modulus` is 1 with no counter."""
        self._clock = clock
        self._rate = rate
        self._tolerance = tolerance
        self._gap = max(modulus / rate / 2, SMALLEST_GAP) if modulus > 1 else UNCOUNTED_GAP
        self._notes: list[tuple[float, int]] = []

    @property
    def interval(self) -> float:
        """Seconds between two notes."""
        return min(self._gap / 2, 2.0)

    def note(self, frames: int, time: float | None = None) -> None:
        """This many have come in all."""
        self._notes.append((self._clock.now() if time is None else time, frames))

    def check(self) -> None:
        speed = getattr(self._clock, "speed", 1.0)  # the host's delays do not shrink with a faster clock
        if self._gap / speed < SMALLEST_GAP or self._gap > WINDOW:  # a silence that long ends the read instead
            return
        times, frames = np.array(self._notes).T
        lateness, drift = times - frames / self._rate, self._tolerance * times
        if (slope := _slope(times, lateness, speed)) is not None:
            lateness, drift = lateness - np.clip(slope, -self._tolerance, self._tolerance) * times, drift / 4
        window = WINDOW * speed
        starts, ends = np.searchsorted(times, times - window), np.searchsorted(times, times + window, "right")
        for index in np.flatnonzero(np.diff(lateness[:-1]) > self._gap / 2):
            before, after = slice(starts[index], index + 1), slice(index + 1, ends[index + 1])
            was = (lateness[before] - drift[before]).min() + drift[index]
            stays = (lateness[after] - drift[after]).min() + drift[index]
            if stays - was > self._gap:
                raise Damaged(f"about {(stays - was) * self._rate:.0f} frames never came")


def _slope(times: NDArray[np.float64], lateness: NDArray[np.float64], seconds: float) -> float | None:
    """The error of the board's clock, from the timeliest frame of each stretch of `seconds`, if there are enough."""
    stretches = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times // seconds)) + 1)
    best = [stretch[lateness[stretch].argmin()] for stretch in stretches]
    if len(best) < 8:
        return None
    return float(np.median((lateness[best[2:]] - lateness[best[:-2]]) / (times[best[2:]] - times[best[:-2]])))
