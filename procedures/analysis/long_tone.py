"""The harmonics of a long record, in a few passes over it.

Tones that lie many bins apart do not disturb each other under a Hann window, so each is a projection and no system
of equations is needed. The window costs a fifth more scatter than the least-squares fit.
"""

import math

import numpy as np

from procedures.analysis.tones import Complex, Real, folded

LONG = 2**17  # samples
APART = 64.0  # bins; a Hann window leaks under -118 dB there


def is_long(count: int, cycles_per_sample: Real) -> bool:
    places = np.sort(np.concatenate(([0.0, 0.5], folded(cycles_per_sample))))
    return count >= LONG and float(np.diff(places).min()) * count >= APART


def quick_length(count: int) -> int:
    """How much of a record to transform. A long one loses 4 % at most, since a large prime factor costs five times."""
    if count < LONG:
        return count
    odd: list[int] = [3**threes * 5**fives for threes in range(8) for fives in range(8)]
    return max(factor << (count // factor).bit_length() - 1 for factor in odd if 2 * factor <= count)


def project_tones(samples: Real, cycles_per_sample: Real, degree: int) -> tuple[Real, Real]:
    """Each tone's peak amplitude, and the record without them and without its baseline. The strongest goes first."""
    count, width = len(samples), math.isqrt(len(samples))
    rows = -(-count // width)
    rest = np.zeros((rows, width))
    flat = np.subtract(samples, samples.mean(), out=rest.reshape(-1)[:count])

    def factors(frequencies: Real) -> tuple[Complex, Complex]:
        """exp(j w n) is the product of one for the column and one for the row."""
        turns = 2j * np.pi * frequencies
        return np.exp(np.outer(np.arange(width), turns)), np.exp(np.outer(width * np.arange(rows), turns))

    phasors = []
    for group in (cycles_per_sample[:1], cycles_per_sample[1:]):
        # The window is a constant less a cosine, so it mixes each frequency with those a bin to either side.
        across, down = factors((group[:, None] + np.array([-1, 0, 1]) / count).ravel())
        sums = ((rest @ across.view(float)).view(complex) * down).sum(axis=0)
        phasors.append(sums.conj().reshape(-1, 3) @ [-1, 2, -1] / count)
        across, down = factors(group)
        rest -= (phasors[-1] * down).conj().view(float) @ across.view(float).T
        rest.reshape(-1)[count:] = 0
    whole = count // width
    centres = (np.arange(whole) + 0.5) * width - 0.5
    baseline = np.polynomial.Legendre.fit(centres, rest[:whole].mean(axis=1), degree)
    edges = baseline(np.arange(rows + 1.0) * width)
    rest -= np.stack((edges[:-1], np.diff(edges)), axis=1) @ np.stack((np.ones(width), np.arange(width) / width))
    return np.abs(np.concatenate(phasors)), flat
