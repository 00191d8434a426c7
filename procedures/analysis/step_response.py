"""Settling time: from a step's edge until the output last leaves a band about its final value."""

import math
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular

TAIL = 0.2  # the share of the record after the edge that gives the final value
QUIET = 30.0  # smoothing aims for noise this many times under the band
NOISIEST = 4.0
WIDEST_SMOOTHING = 0.2  # of the settling time


@dataclass(frozen=True)
class Edge:
    index: int
    sigma: float  # in samples
    before: float  # the level ahead of it
    height: float  # the largest excursion after it, signed


@dataclass(frozen=True)
class Settling:
    time: Uncertain
    settled: bool  # if not, `time` is a lower bound
    final: float
    smoothed: Real  # from the edge on


def find_edge(samples: Real, quiet: int) -> Edge:
    """`quiet` samples at the start are known to lie ahead of the step."""
    quiet = max(quiet, 4)
    before = float(samples[:quiet].mean())
    noise = max(float(samples[:quiet].std()), float(np.median(np.abs(np.diff(samples)))))
    excursion = np.abs(samples[quiet:] - before)
    if not len(excursion) or not excursion.max() > 8 * noise:
        raise Unmeasurable("no step shows in the record; is the generator connected, and the step above the noise?")
    peak = float(excursion.max())
    risen = int(np.argmax(excursion > max(0.4 * peak, 6 * noise)))
    still = np.flatnonzero(excursion[:risen] <= max(0.01 * peak, 2 * noise))
    start = int(still[-1]) + 1 if len(still) else 0
    height = float(samples[quiet + int(np.argmax(excursion))]) - before
    return Edge(quiet + start, math.hypot(0.6, 0.2 * (risen - start)), before, height)


def measure_settling(samples: Real, rate: float, edge: Edge, band: Uncertain, rest: float | None = None) -> Settling:
    """`rest` is the level that an AC-coupled output has to return to: one that is stuck elsewhere has not settled."""
    after = samples[edge.index :]
    tail = after[-round(TAIL * len(after)) :]
    if len(tail) < 8:
        raise Unmeasurable("the record ends right after the step; record for longer")
    final = float(tail.mean())
    if rest is not None and abs(final - rest) > max(3 * band.value, 0.1 * abs(edge.height)):
        return Settling(Uncertain((1 - TAIL) * len(after) / rate), False, final, after)

    width = 1
    while True:
        smoothed = _moving_mean(after - final, width)
        noise = _scatter(smoothed[-len(tail) : len(smoothed) - width // 2])
        last = _last_exit(smoothed, max(band.value, NOISIEST * noise))
        wider = 2 * math.ceil(0.7 * width) + 1
        if noise * QUIET <= band.value or wider > min(WIDEST_SMOOTHING * last, len(tail) / 3):
            break
        width = wider
    halves = np.array_split(tail, 2)
    creep = abs(float(halves[0].mean() - halves[1].mean()))
    if last > 0.6 * len(after) or creep > max(0.1 * band.value, 3 * noise):
        return Settling(Uncertain(min(last, 0.6 * len(after)) / rate), False, final, smoothed + final)
    if NOISIEST * noise > band.value:
        raise Unmeasurable("the band lies within the noise; use a larger step or a wider band")

    # How far the exit moves when the band does; steep for a ring that only just leaves it.
    reach = max(2 * math.hypot(noise, creep), 0.15 * band.value)
    slope = _last_exit(smoothed, band.value - min(reach, band.value - 3 * noise)) - _last_exit(
        smoothed, band.value + reach
    )
    slope /= 2 * reach * rate
    time = Uncertain(last / rate, (band * -slope).parts)
    time = time.plus("noise: record", 1.2 * slope * noise).plus("noise: final value", slope * creep)
    time = time.plus("model: place of the edge", edge.sigma / rate)
    time = time.plus("model: smoothing", rectangular(width * min(width / max(last, 1), 1.0) / 4) / rate)
    return Settling(time, True, final, smoothed + final)


def _moving_mean(samples: Real, width: int) -> Real:
    if width == 1:
        return samples
    sums = np.concatenate(([0.0], np.cumsum(np.pad(samples, width // 2, mode="reflect"))))
    return np.asarray((sums[width:] - sums[:-width]) / width)


def _scatter(samples: Real) -> float:
    line = np.linspace(-1, 1, len(samples))
    return float(np.std(samples - line * (line @ samples) / (line @ line)))


def _last_exit(deviation: Real, band: float) -> float:
    """In samples, interpolated."""
    size = np.abs(deviation)
    outside = np.flatnonzero(size > band)
    if not len(outside):
        return 0.0
    index = int(outside[-1])
    if index + 1 == len(size):
        return float(index)
    return index + 0.5 + float((size[index] - band) / (size[index] - size[index + 1]))
