"""Where a step begins in a record. No trigger can say: the generator and the converter share no clock."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Unmeasurable

NO_STEP = "no step shows in the record; is the generator connected, and the step above the noise?"
FEWEST_AHEAD = 2  # samples, that show the level before the step


@dataclass(frozen=True)
class Edge:
    start: float  # in samples, like the next two
    sigma: float
    rise: int  # to 40 % of the height
    before: float  # the level ahead of it
    noise: float  # of one sample
    height: float  # the largest excursion after it, signed

    @property
    def index(self) -> int:
        """Of the first sample after it."""
        return math.floor(self.start) + 1

    @property
    def is_seen(self) -> bool:
        """If not, the step may have come before the record began."""
        return self.index >= FEWEST_AHEAD


def find_edge(samples: Real, quiet: int | None = None) -> Edge:
    """`quiet` samples at the start are known to lie ahead of the step."""
    if len(samples) < 16:
        raise Unmeasurable(f"{len(samples)} samples are too few to show a step; record for longer")
    if quiet is None:
        excursion = np.abs(samples - np.median(samples[:3]))
        risen = int(np.argmax(excursion > 0.4 * excursion.max()))
        moving = int(np.flatnonzero(excursion[: risen + 1] <= 0.05 * excursion.max()).max(initial=0))
        quiet = moving - 3 * (risen - moving)  # a filter of high order starts long before it shows
    quiet = max(quiet, 1)
    ahead = samples[quiet // 2 : quiet]
    before, noise = float(ahead.mean()), max(float(ahead.std()), float(np.median(np.abs(np.diff(samples[-100_000:])))))
    excursion = np.abs(samples[quiet - 1 :] - before)
    peak = float(excursion.max())
    if not peak > 8 * noise:
        raise Unmeasurable(NO_STEP)
    risen = int(np.argmax(excursion > max(0.4 * peak, 6 * noise)))
    height = float(samples[quiet - 1 + int(np.argmax(excursion))]) - before

    # The rise starts as a power of time. Three crossings tell which power, and so where it left the level.
    lowest = min(max(0.001 * peak, 5 * noise), 0.1 * peak)
    first, second, third = (_crossing(excursion[: risen + 1], lowest * factor) for factor in (1, 2, 4))
    if third - first < 1:  # too fast for that: it lies somewhere between two samples
        start, sigma = math.floor(first) + 0.5, 0.5
    else:
        ratio = min(max((third - second) / max(second - first, 1e-9), 1.15), 2.0)
        lag = (second - first) / (ratio - 1)
        start, sigma = max(first - lag, 0.0), math.hypot(0.4, 0.3 * lag, noise / lowest * (third - first) / 2)
    return Edge(quiet - 1 + start, sigma, max(round(risen - start), 1), before, noise, height)


def first_edge(samples: Real, quiet: int) -> Edge:
    """Where the output first moves, even if it jumps much further later on."""
    edge = find_edge(samples, quiet)
    if (ahead := edge.index - 3 * edge.rise) > quiet:
        with contextlib.suppress(Unmeasurable):
            if abs((earlier := first_edge(samples[:ahead], quiet)).height) > 30 * edge.noise:
                return earlier
    return edge


def next_edge(samples: Real, edge: Edge) -> int | None:
    """A little ahead of the next jump like this one, as a square wave has. Ringing has no pause before its swings."""
    width = 2 * edge.rise
    jumps = np.abs(samples[width:] - samples[:-width])[max(edge.index - width, 0) :]
    if len(jumps) < 10 * width:
        return None
    size = jumps[: 3 * width].max()
    moving = np.flatnonzero(jumps > 0.3 * size)
    for resumed in moving[1:][np.diff(moving) > 5 * width]:
        later = resumed + max(edge.index - width, 0)
        lasting = np.median(samples[later + width :][: width + 4])  # a glitch is no edge
        if jumps[resumed : resumed + 3 * width].max() > 0.6 * size and abs(lasting - samples[later - 1]) > 0.3 * size:
            return int(later) - width
    return None


def _crossing(rise: Real, level: float) -> float:
    """The last time that it passes this level, interpolated."""
    under = np.flatnonzero(rise[:-1] <= level)
    if not len(under):
        return 0.0
    index = int(under[-1])
    return index + float(min((level - rise[index]) / max(rise[index + 1] - rise[index], 1e-300), 0.999))
