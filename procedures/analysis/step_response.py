"""Settling time: from a step's edge until the output last leaves a band about its final value."""

import math
from dataclasses import dataclass

import numpy as np

from procedures.analysis.edges import Edge, find_edge
from procedures.analysis.integrity import code_size
from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular

__all__ = ["Settling", "final_value", "find_edge", "measure_settling"]

TAIL = 0.2  # the share of the record after the edge that gives the final value
LATEST = 0.7  # likewise, by which the output must be in the band
QUIET = 30.0  # smoothing aims for noise this many times under the band
NOISIEST = 4.5
WIDEST_SMOOTHING = 0.15  # of the settling time
WANDER = 1.5  # Allan deviations of 1/f noise that an exit scatters by; found by trial on one pole
NEARBY = 2.0  # of the settling time


@dataclass(frozen=True)
class Settling:
    time: Uncertain
    settled: bool  # if not, `time` is a lower bound
    final: float
    smoothed: Real  # from the edge on
    noise: float = 0.0  # of that
    is_ceiling: bool = False  # `time` is an upper bound
    is_floor: bool = False  # the output is at rest, but noise hides when it entered the band; `time` is a lower bound


def final_value(samples: Real, edge: Edge) -> float:
    return float(_tail(samples[edge.index :]).mean())


def measure_settling(samples: Real, rate: float, edge: Edge, band: Uncertain) -> Settling:
    after, final = samples[edge.index :], final_value(samples, edge)
    tail, offset = _tail(after), edge.index - edge.start
    smoothed, noise, width = _smoothed(after - final, len(tail), band.value)
    last = _last_exit(smoothed, max(band.value, NOISIEST * noise))
    creep = abs(float(tail[: len(tail) // 2].mean() - tail[len(tail) // 2 :].mean()))
    if last > LATEST * len(after) or creep > max(0.1 * band.value, 2.5 * noise):
        # The final value is not known, but the output cannot be in any band while it has two widths still to go.
        least = min(_last_exit(smoothed, 2 * band.value + NOISIEST * noise), LATEST * len(after))
        return Settling(Uncertain(least / rate), False, final, smoothed + final, noise)
    if NOISIEST * noise > band.value:
        if ceiling := _ceiling(after - final, rate, edge, band.value, last, noise, final):
            return ceiling
        least = _last_exit(smoothed, band.value + NOISIEST * noise) - width / 2
        if least <= 0:
            raise Unmeasurable("the step hardly rises above the noise; use a larger one")
        return Settling(Uncertain(least / rate), True, final, smoothed + final, noise, is_floor=True)
    code = code_size(after)
    code *= math.exp(-2 * math.pi**2 * max((float(tail.std()) / code) ** 2 - 1 / 12, 0.0)) if code else 0.0  # dither
    if code > band.value:
        raise Unmeasurable("the band is under one code of the converter; use a larger step or a wider band")

    # Noise makes the very last exit late. The time spent outside the band, once near it, is not.
    earliest = _last_exit(smoothed, band.value + 2 * noise)
    last -= np.count_nonzero(np.abs(smoothed[math.ceil(earliest) : math.ceil(last)]) <= band.value)
    # How far the exit moves when the band does; steep for a ring that only just leaves it.
    near = smoothed[: math.ceil(NEARBY * last) + 8]  # further on, only peaks of the noise reach a narrower band
    reach = min(max(2 * math.hypot(noise, creep), 0.15 * band.value, code), band.value - 3 * noise)
    slope = (_last_exit(near, band.value - reach) - _last_exit(near, band.value + reach)) / (2 * reach * rate)
    latest = _last_exit(near, band.value - 2 * noise)
    jump = max(last - earliest, min(latest - last, 2 * reach * slope * rate)) / rate
    wander = _wander(tail)
    parts = {
        "noise: record": max(
            1.3 * slope * noise, jump / 2.5, wander * max(slope, _decay_slope(near, band.value, rate))
        ),
        "noise: final value": slope * creep,
        "instrument: resolution": slope * code / math.sqrt(6),
        "model: place of the edge": edge.sigma / rate,
        "model: smoothing": rectangular(width * min(width / max(last, 1), 1.0) / 4) / rate if width > 1 else 0.0,
    }
    time = Uncertain(max(last + offset, edge.sigma) / rate, {**(band * -slope).parts, **parts})
    return Settling(time, True, final, smoothed + final, noise)


def _ceiling(
    deviation: Real, rate: float, edge: Edge, band: float, sunk: float, noise: float, final: float
) -> Settling | None:
    """For a step that sinks into the noise too soon to be smoothed: a wide mean still shows when it is in the band.

    That mean could hide a ring, but one that took `sunk` samples to fall most of the way is gone in twice as many.
    """
    tail, width = len(_tail(deviation)), 3
    while (NOISIEST * noise) ** 2 < abs(edge.height) * band and width < tail / 4:
        smoothed = _moving_mean(deviation, width)
        if (left := _scatter(smoothed[-tail:])) < band / (1.3 * NOISIEST):
            time = max(_last_exit(smoothed, band), 2 * sunk) + width
            return Settling(Uncertain(time / rate), True, final, smoothed + final, left, is_ceiling=True)
        width = 2 * width + 1
    return None


def _wander(tail: Real) -> float:
    """How far 1/f noise moves the exit's level against the final value, which the tail's own scatter understates.

    Its Allan variance is the same for short means, of which the tail has many, as for long ones.
    """
    if len(tail) < 1024:
        return 0.0
    coarse, fine = (_allan_variance(tail, count) for count in (32, 256))
    return WANDER * math.sqrt(max(coarse - fine / 8, 0.0))  # white noise falls with the length of a mean


def _allan_variance(samples: Real, count: int) -> float:
    means = samples[: len(samples) // count * count].reshape(count, -1).mean(axis=1)
    return float(np.diff(means).var()) / 2


def _decay_slope(deviation: Real, band: float, rate: float) -> float:
    """Seconds a volt at the band's edge, as one pole would have it, from where noise is still small."""
    return (_last_exit(deviation, 2 * band) - _last_exit(deviation, 2 * math.e * band)) / (band * rate)


def _tail(after: Real) -> Real:
    if TAIL * len(after) < 8:
        raise Unmeasurable("the record ends right after the step; record for longer")
    return after[-round(TAIL * len(after)) :]


def _smoothed(deviation: Real, tail: int, band: float) -> tuple[Real, float, int]:
    """With its noise and the width of the mean. Noise makes the last exit late, and smoothing must not hide a ring."""
    smoothed, noise, width = deviation, _scatter(deviation[-tail:]), 1
    while noise * QUIET > band:
        last, wider = round(_last_exit(smoothed, max(band, NOISIEST * noise))), 2 * math.ceil(0.7 * width) + 1
        if wider > min(WIDEST_SMOOTHING * last, tail / 4):
            break
        candidate = _moving_mean(deviation, wider)
        removed = candidate - smoothed
        at_exit, in_tail = removed[round(0.7 * last) : last + 1], removed[-tail:]
        if NOISIEST * noise < band and _scatter(at_exit) > 1.8 * in_tail.std():
            break
        # Few independent means fit in the tail, so their scatter is no less than white noise would leave.
        white = 0.8 * noise * math.sqrt(width / wider)
        smoothed, noise, width = candidate, max(_scatter(candidate[-tail : -(wider // 2)]), white), wider
    return smoothed, noise, width


def _moving_mean(samples: Real, width: int) -> Real:
    sums = np.concatenate(([0.0], np.cumsum(np.pad(samples, width // 2, mode="reflect"))))
    return np.asarray((sums[width:] - sums[:-width]) / width)


def _scatter(samples: Real) -> float:
    line = np.linspace(-1, 1, len(samples))
    return float(np.std(samples - line * (line @ samples) / (line @ line)))


def _last_exit(deviation: Real, band: float) -> float:
    """In samples, interpolated."""
    outside = (deviation > band) | (deviation < -band)
    index = len(outside) - 1 - int(np.argmax(outside[::-1]))
    if not outside[index]:
        return 0.0
    if index + 1 == len(outside):
        return float(index)
    last, following = np.abs(deviation[index : index + 2])
    return index + float((last - band) / (last - following))
