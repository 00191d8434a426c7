"""Noise spectra: Welch's estimate, mains lines, band power, and the white and 1/f parts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from procedures.analysis.tones import Real, folded, hann
from procedures.analysis.uncertain import Uncertain, Unmeasurable, weighted_sum

CYCLES_PER_SEGMENT = 8.0  # of the band's lowest frequency
FEWEST_CYCLES = 3.0
SHORTEST_SEGMENT = 4.0  # seconds, where the record allows: mains lines then take little of the band
BLOCK = 2**20  # samples in one transform or batch of them, which bounds the memory
LINE_WIDTH = 3  # bins on each side
BASELINE_DEGREE = 12
NEIGHBOUR_CORRELATION = 35 / 18  # how much a Hann window inflates the variance of a sum over bins


@dataclass(frozen=True)
class Spectrum:
    """One-sided, in unit^2/Hz."""

    frequencies: Real
    density: Real
    averages: float  # independent periodograms that it is worth
    seconds: float  # of record that a sum over many bins is worth
    name: str = "record"

    @property
    def resolution(self) -> float:
        return float(self.frequencies[1])

    def coverage(self, low: float, high: float) -> Real:
        """How much of each bin lies in the band, in hertz."""
        half = self.resolution / 2
        return np.asarray(
            (np.minimum(self.frequencies + half, high) - np.maximum(self.frequencies - half, low)).clip(0)
        )

    def weighted(self, weights: Real, expected: Real | None = None) -> Uncertain:
        """The sum of density times weights. `expected` is a smooth estimate of the density, for its variance."""
        squares = expected**2 if expected is not None else self.density**2 / (1 + 1 / self.averages)
        sigma = math.sqrt(float(weights**2 @ squares) / (self.resolution * self.seconds))
        return Uncertain(float(weights @ self.density), {f"noise: record @{self.name}": sigma})


def welch(records: Iterable[Real], rate: float, low: float, name: str = "record") -> Spectrum:
    """Hann segments that overlap by two thirds, each with its line removed. No segment spans two records."""
    total: Real | None = None
    length = segments = 0
    overlap_weight = 0.0
    for samples in records:
        if total is None:
            if len(samples) * low / rate < FEWEST_CYCLES:
                raise Unmeasurable(
                    f"{len(samples) / rate:.3g} s of record cannot resolve {low:g} Hz; "
                    f"record for {FEWEST_CYCLES / low:.3g} s or more, or raise --low"
                )
            length = _segment_length(len(samples), rate, low)
            window, line = hann(length), np.linspace(-1, 1, length)
            total = np.zeros(length // 2 + 1)
        if len(samples) < length:
            continue
        starts = np.linspace(0, len(samples) - length, math.ceil(3 * (len(samples) - length) / length) + 1).astype(int)
        envelope = np.zeros(len(samples))
        for batch in np.array_split(starts, math.ceil(len(starts) * length / BLOCK)):
            block = np.lib.stride_tricks.sliding_window_view(samples, length)[batch]
            block -= block.mean(axis=1, keepdims=True)
            block -= np.outer(block @ line / (line @ line), line)
            spectra = np.fft.rfft(block * window)
            total += (spectra.real**2 + spectra.imag**2).sum(axis=0)
            for start in batch:
                envelope[start : start + length] += window**2
        segments += len(starts)
        overlap_weight += float(envelope @ envelope)
    if total is None:
        raise Unmeasurable("there is no noise record")
    energy = segments * 0.375 * length
    seconds = energy**2 / overlap_weight / rate
    density = 2 * total / (energy * rate)
    averages = min(seconds * rate / length * NEIGHBOUR_CORRELATION, segments)
    return Spectrum(np.arange(len(total)) * rate / length, density, averages, seconds, name)


def _segment_length(count: int, rate: float, low: float) -> int:
    """A product of small primes, for the transform's sake."""
    fine = max(CYCLES_PER_SEGMENT * rate / low, SHORTEST_SEGMENT * rate)
    # The window wastes a third of a segment at each end of the record, so a short record gets shorter ones.
    wanted = min(max(min(fine, count / 4), FEWEST_CYCLES * rate / low, 256), count)
    sizes = [factor << shift for factor in (8, 9, 10, 12, 15) for shift in range(40)]
    return max((size for size in sizes if size <= wanted), default=count)


def without_mains(spectrum: Spectrum, mains: Iterable[float], tolerance: float) -> tuple[Spectrum, dict[float, float]]:
    """The spectrum with mains lines replaced by the floor beside them, and each line's power by its frequency."""
    density, resolution = spectrum.density.copy(), spectrum.resolution
    threshold = 1 + 4.5 / math.sqrt(spectrum.averages) + 6 / spectrum.averages
    rate, lines = 2 * float(spectrum.frequencies[-1]), {}
    bases = tuple(mains)
    for nominal in sorted({base * order for base in bases for order in range(1, 21)}):
        if nominal > 1.5 * rate:  # up to here a converter's filter may let a harmonic alias
            break
        place = float(folded(np.array(nominal / rate))) * rate / resolution
        reach = nominal * (tolerance + 0.004) / resolution + 1
        first, last = round(place - reach), round(place + reach)
        if first < 4 * LINE_WIDTH or last + 4 * LINE_WIDTH >= len(density):
            continue
        top = first + int(np.argmax(density[first : last + 1]))
        width = LINE_WIDTH + round(0.001 * nominal / resolution)  # the mains wander
        if density[top] > threshold * _floor_beside(density, top, width):
            for _ in range(4):  # a Hann window's skirt falls as the sixth power, so a strong line is wide
                width = max(width, min(round((density[top] / _floor_beside(density, top, width)) ** (1 / 6)), top // 3))
            line, floor = slice(top - width, top + width + 1), _floor_beside(density, top, width)
            lines[float(top * resolution)] = max(float((density[line] - floor).sum()) * resolution, 0.0)
            density[line] = floor
        elif nominal in bases:  # hum too weak to stand out would still add its power
            middle = round(place)
            density[middle - LINE_WIDTH : middle + LINE_WIDTH + 1] = _floor_beside(density, middle, LINE_WIDTH)
    return replace(spectrum, density=density), lines


def _floor_beside(density: Real, top: int, width: int) -> float:
    reach = min(width + 7 * LINE_WIDTH, top - 1)
    beside = np.concatenate((density[top - reach : top - width], density[top + width + 1 : top + reach + 1]))
    return max(float(beside.mean()), 1e-300) if len(beside) else math.inf


@dataclass(frozen=True)
class NoiseBand:
    """The bins of one spectrum that a fit uses, and what each holds for a unit of white and of 1/f density."""

    spectrum: Spectrum
    used: NDArray[np.bool_]
    white: Real
    flicker: Real
    background: Real  # the digitizer's own


def fit_white_and_flicker(bands: list[NoiseBand]) -> tuple[Uncertain, Uncertain]:
    """a and b of PSD = a + b / f, by maximum likelihood (Whittle), as reweighted least squares."""
    design = np.concatenate([np.stack((band.white, band.flicker), axis=1)[band.used] for band in bands])
    background = np.concatenate([band.background[band.used] for band in bands])
    observed = np.concatenate([band.spectrum.density[band.used] for band in bands])
    worth = np.concatenate([np.full(b.used.sum(), b.spectrum.resolution * b.spectrum.seconds) for b in bands])
    if len(observed) < 8:
        raise Unmeasurable("the band is too narrow to tell white noise from 1/f noise; widen it")
    if not np.median(observed) > 0:
        raise Unmeasurable("the record holds no noise; is the channel dead?")
    expected = design[:, 0] * np.median(observed / design[:, 0]) + background
    for _ in range(8):
        weighted = design * (worth / expected**2)[:, None]
        covariance = np.linalg.inv(design.T @ weighted * (1 + 1e-9 * np.eye(2)))
        estimate = covariance @ (weighted.T @ (observed - background))
        expected = np.maximum(design @ estimate.clip(0) + background, 1e-6 * expected)

    # Groups of bins show a spectrum of another shape, which single bins are too noisy to show.
    groups = np.unique(np.geomspace(4, len(observed), 12).astype(int))[:-1]
    excess = np.add.reduceat(worth * (observed / expected - 1), np.append(0, groups))
    chi_square = float(np.mean(excess**2 / np.add.reduceat(worth, np.append(0, groups))))
    misfit = math.sqrt(chi_square - 1) if chi_square > 2.5 else 0.0
    factors = [
        Uncertain(0.0, {f"noise: record @fit {index}": 1.0, f"model: spectrum is not white plus 1/f @{index}": misfit})
        for index in range(2)
    ]
    white, flicker = (weighted_sum(factors, row) for row in np.linalg.cholesky(covariance))
    return white + float(estimate[0]), flicker + float(estimate[1])


def window_ranges(samples: Real, rate: float, low: float, high: float, seconds: float) -> Real:
    """Maximum less minimum within the band, for each whole window of the record."""
    width = round(seconds * rate)
    if len(samples) < 0.97 * width:
        return np.zeros(0)
    width, margin = min(width, len(samples)), round(4 * rate / low)
    stride, ranges = max(BLOCK // width, 1) * width, []
    for start in range(0, len(samples) - width + 1, stride):
        first = max(start - margin, 0)
        filtered = _band_passed(samples[first : start + stride + margin], rate, low, high)[start - first :][:stride]
        ranges.append(np.ptp(filtered[: len(filtered) // width * width].reshape(-1, width), axis=1))
    return np.concatenate(ranges)


def _band_passed(samples: Real, rate: float, low: float, high: float) -> Real:
    # Mirrored, so that the filter sees no jump at either end; a baseline that still slopes there would be a kink.
    level = samples - _baseline(samples, degree=min(max(int(len(samples) / rate * low / 2), 1), BASELINE_DEGREE))
    size = 1 << math.ceil(math.log2(len(level) + min(len(level), 8 * rate / low)))
    before = (size - len(level)) // 2
    spectrum = np.fft.rfft(np.pad(level, (before, size - len(level) - before), mode="reflect"))
    frequencies = np.fft.rfftfreq(size, 1 / rate)
    spectrum[(frequencies < low) | (frequencies > high)] = 0
    return np.fft.irfft(spectrum, size)[before : before + len(level)]


def _baseline(samples: Real, degree: int) -> Real:
    """A polynomial through the means of short blocks."""
    width = len(samples) // 4000 + 1
    means = samples[: len(samples) // width * width].reshape(-1, width).mean(axis=1)
    fit = np.polynomial.Legendre.fit((np.arange(len(means)) + 0.5) * width - 0.5, means, degree)
    knots = np.linspace(0, len(samples) - 1, 4000)
    return np.asarray(np.interp(np.arange(len(samples)), knots, fit(knots)))
