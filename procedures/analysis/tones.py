"""Least-squares fit of tones to a record that is neither coherent nor quiet (IEEE 1241's sine fit, extended).

The model is the tones, a polynomial baseline, and any strong foreign lines such as mains hum. One factor scales all
the tones' frequencies, since they come from one generator and are sampled by another clock.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from procedures.analysis.uncertain import Unmeasurable

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

LINE_THRESHOLD = 25.0  # power over the local floor
MOST_LINES = 4
NOISE_BINS = 24  # on each side of a tone


@dataclass(frozen=True)
class ToneFit:
    clock: float  # apparent frequency over nominal
    clock_sigma: float
    phasors: Complex  # peak, at the middle of the record
    sigmas: Real  # standard uncertainty of each amplitude, from the noise near that tone
    residual: Real  # with tones, baseline and foreign lines removed
    foreign: Real  # the foreign lines' waveform
    lines: tuple[float, ...]  # and their frequencies

    @property
    def amplitudes(self) -> Real:
        return np.abs(self.phasors)


def fit_tones(
    samples: Real,
    rate: float,
    frequencies: Sequence[float],
    *,
    clock: float = 1.0,
    clock_tolerance: float = 0.0,
    degree: int = 4,
    bounded: bool = True,
) -> ToneFit:
    """With a `clock_tolerance`, the clock factor is searched for within it and refined; without, it is taken as is.

    The refinement stays near that tolerance unless `bounded` is false.
    """
    count = len(samples)
    nominal = np.asarray(frequencies, float) / rate  # cycles a sample from here on
    if count < 2 * (2 * len(nominal) + degree + 2):
        raise Unmeasurable(f"{count} samples are too few to fit; record for longer")
    centred = samples - samples.mean()
    baseline = np.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree).T, float)
    if clock_tolerance * nominal.max() * count > 0.1:
        clock = _search_clock(centred, nominal, clock, clock_tolerance)
    lines: list[float] = []
    while True:
        fit = _Fit(centred, nominal, baseline, lines, clock, clock_tolerance if bounded else 0.5)
        power = periodogram(fit.residual)
        taken = np.concatenate((folded(nominal * fit.clock), lines)) * count
        line = _strongest_line(power, taken, degree) if len(lines) < MOST_LINES else None
        if line is None:
            break
        lines.append(line / count)
        clock = fit.clock

    # A sample's variance, if the noise everywhere were what it is near each tone.
    variances = np.array([_floor_near(power, position, taken, degree) for position in taken[: len(nominal)]])
    strongest = int(np.argmax(np.abs(fit.phasors)))
    return ToneFit(
        clock=fit.clock,
        clock_sigma=math.sqrt(fit.clock_leverage * variances[strongest]),
        phasors=fit.phasors,
        sigmas=np.sqrt(fit.leverage * variances),
        residual=fit.residual,
        foreign=fit.foreign,
        lines=tuple(line * rate for line in lines),
    )


def folded(cycles_per_sample: Real) -> Real:
    """Where a frequency appears after sampling."""
    return np.abs(cycles_per_sample - np.round(cycles_per_sample))


def hann(count: int) -> Real:
    return np.asarray(0.5 - 0.5 * _rotations(np.array([1 / count]), count, 0.0)[0].real)


def periodogram(samples: Real) -> Real:
    """Hann-windowed, and scaled so that white noise reads as its variance."""
    spectrum = np.fft.rfft(samples * hann(len(samples)))
    return (spectrum.real**2 + spectrum.imag**2) / (0.375 * len(samples))


def peak_position(power: Real, index: int) -> float:
    """In bins, of a line in a Hann-windowed periodogram whose top is at `index`."""
    if not 0 < index < len(power) - 1:
        return float(index)
    below, top, above = np.sqrt(power[index - 1 : index + 2])
    return index + float(2 * (above - below) / (below + 2 * top + above))


class _Fit:
    def __init__(
        self, samples: Real, nominal: Real, baseline: Real, lines: list[float], clock: float, tolerance: float
    ) -> None:
        count, tones = len(samples), len(nominal)
        offsets = np.arange(count) - (count - 1) / 2
        # Each foreign line gets a slowly varying envelope, which takes up its wander and its error of frequency.
        envelope = baseline[: 3 if count * min(lines, default=0) > 200 else 2]
        carriers = _rotations(np.array(lines), count, offsets[0])
        foreign = [part * shape for carrier in carriers for part in (carrier.real, carrier.imag) for shape in envelope]
        rows = np.empty((2 * tones + len(baseline) + len(foreign) + 1, count))
        rows[2 * tones : -1] = [*baseline, *foreign]
        start, step = clock, 0.0
        for _ in range(12):
            rotations = _rotations(nominal * clock, count, offsets[0])
            rows[:tones], rows[tones : 2 * tones] = rotations.real, rotations.imag
            weights, inverse = _solve(rows[:-1], samples)
            phasors = weights[:tones] - 1j * weights[tones : 2 * tones]
            if not tolerance or not phasors.any():
                break
            rows[-1] = -2 * np.pi * offsets * ((phasors * nominal) @ rotations).imag
            weights, inverse = _solve(rows, samples)
            step = float(weights[-1])
            turn = abs(step) * math.pi * count * nominal[np.argmax(np.abs(phasors))]
            if turn < 1e-3:
                break
            clock = min(max(clock + step / max(turn, 1.0), start * (1 - 2 * tolerance)), start * (1 + 2 * tolerance))
            step = 0.0
        self.clock = clock + step
        self.phasors: Complex = weights[:tones] - 1j * weights[tones : 2 * tones]
        diagonal = np.diag(inverse)
        self.leverage: Real = (diagonal[:tones] + diagonal[tones : 2 * tones]) / 2
        self.clock_leverage = float(diagonal[-1]) if len(weights) == len(rows) else 0.0
        self.residual: Real = samples - weights @ rows[: len(weights)]
        first = 2 * tones + len(baseline)
        self.foreign: Real = weights[first : len(rows) - 1] @ rows[first:-1]


def _rotations(cycles_per_sample: Real, count: int, first: float) -> Complex:
    """exp(2 pi j f n) for `count` values of n from `first`, as an outer product: far fewer exponentials."""
    width = math.isqrt(count) + 1
    turns = 2j * np.pi * cycles_per_sample[:, None, None]
    coarse = np.exp(turns * (first + width * np.arange(count // width + 1))[:, None])
    grid: Complex = coarse * np.exp(turns * np.arange(width))
    return grid.reshape(len(cycles_per_sample), grid.shape[1] * width)[:, :count]


def _solve(rows: Real, samples: Real) -> tuple[Real, Real]:
    """The weights, and their covariance for noise of unit variance. Rows that coincide get a huge variance."""
    gram = rows @ rows.T
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-12))
    inverse = np.linalg.inv(gram * np.outer(scale, scale) + 1e-12 * np.eye(len(rows))) * np.outer(scale, scale)
    projections = rows @ samples
    weights = inverse @ projections
    return weights + inverse @ (projections - gram @ weights), inverse


def _search_clock(samples: Real, nominal: Real, clock: float, tolerance: float) -> float:
    count = len(samples)
    size = 1 << (4 * count).bit_length()
    power = np.abs(np.fft.rfft(samples * hann(count), size)) ** 2
    steps = min(max(round(16 * tolerance * nominal.max() * count), 4), 20_000)
    candidates = clock * (1 + np.linspace(-tolerance, tolerance, 2 * steps + 1))
    scores = np.interp(folded(np.outer(candidates, nominal)) * size, np.arange(len(power)), power).sum(axis=1)
    return float(candidates[np.argmax(scores)])


def _strongest_line(power: Real, taken: Real, degree: int) -> float | None:
    """In bins. Lines too close to a tone cannot be told from it, and stay in its noise."""
    free = power.copy()
    free[: degree + 4] = 0
    for position in taken:
        free[max(math.ceil(position - 1.5), 0) : math.floor(position + 1.5) + 1] = 0
    for _ in range(3):  # the top of a steep 1/f slope is no line, and may hide one
        index = int(np.argmax(free))
        if not free[index]:
            break
        below, above = power[max(index - NOISE_BINS, 0) : index], power[index : index + NOISE_BINS]
        floor = max(np.median(below), np.median(above)) / math.log(2)
        if free[index] > LINE_THRESHOLD * floor and free[index] >= power[index - 1 : index + 2].max():
            return peak_position(power, index)
        free[max(index - NOISE_BINS, 0) : index + NOISE_BINS] = 0
    return None


def _floor_near(power: Real, position: float, taken: Real, degree: int) -> float:
    """The fit has emptied the bins at the tones and at the baseline, so those are left out."""
    reach = min(max(position - degree / 2, 6), NOISE_BINS)  # narrow at low frequency, where noise is seldom white
    bins = np.arange(max(math.ceil(position - reach), degree // 2 + 1), min(math.ceil(position + reach), len(power)))
    clear = bins[np.abs(bins[:, None] - taken).min(axis=1) >= 1.2]
    if len(clear) < 4:
        clear = np.arange(len(power))[max(round(position) - NOISE_BINS, 0) : round(position) + 2 * NOISE_BINS]
    # So few bins give a rough estimate; this widens it as Student's t would.
    return float(power[clear].mean()) * (1 + 2.5 / len(clear))
