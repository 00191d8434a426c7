"""The harmonics of a long record, in a few passes over it.

Tones that lie many bins apart do not disturb each other under a Hann window, so each is a projection and no system
of equations is needed. The window costs a fifth more scatter than the least-squares fit.
"""

import math

import numpy as np

from procedures.analysis.tones import Complex, Real, folded, hann

LONG = 2**17  # samples
APART = 64.0  # bins; a Hann window leaks under -118 dB there


def is_long(count: int, cycles_per_sample: Real) -> bool:
    places = np.sort(np.concatenate(([0.0, 0.5], folded(cycles_per_sample))))
    return count >= LONG and float(np.diff(places).min()) * count >= APART


def project_tones(samples: Real, cycles_per_sample: Real, degree: int) -> tuple[Real, Real]:
    """Each tone's peak amplitude, and the record without them and without its baseline. The strongest goes first."""
    count, width = len(samples), math.isqrt(len(samples))
    rows = -(-count // width)
    rest, window = np.zeros((rows, width)), np.zeros((rows, width))
    flat = rest.reshape(-1)[:count]
    flat[:], window.reshape(-1)[:count] = samples - samples.mean(), hann(count)
    phasors = []
    for group in (cycles_per_sample[:1], cycles_per_sample[1:]):
        # exp(j w n) is the product of a factor for the row and one for the column.
        across, down = (np.exp(2j * np.pi * np.outer(n, group)) for n in (np.arange(width), width * np.arange(rows)))
        sums = ((rest * window) @ across.view(float)).view(complex)
        found: Complex = 4 / count * (sums * down).sum(axis=0).conj()
        rest -= (found * down).conj().view(float) @ across.view(float).T
        phasors.append(found)
    whole = count // width
    centres = (np.arange(whole) + 0.5) * width - 0.5
    baseline = np.polynomial.Legendre.fit(centres, rest[:whole].mean(axis=1), degree)
    edges = baseline(np.arange(rows + 1.0) * width)
    rest -= edges[:-1, None] + np.outer(np.diff(edges), np.arange(width) / width)
    return np.abs(np.concatenate(phasors)), flat
