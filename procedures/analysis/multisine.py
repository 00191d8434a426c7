"""Designs a sum of tones for an arbitrary-waveform generator: a grid that holds them, and phases of low crest."""

import functools
from collections.abc import Sequence

import numpy as np

from procedures.analysis.tones import Real

EXACT = 1e-9
NORM = 24  # so high a norm follows the peak, and still has a useful gradient


def harmonic_grid(frequencies: Sequence[float], most: int, snap: float = 0.0) -> tuple[float, tuple[int, ...]] | None:
    """The highest fundamental of which each frequency is a multiple of at most `most`, and those multiples.

    If there is none, the frequencies may move by the share `snap`.
    """
    ratios = np.array(frequencies) / min(frequencies)
    wanted = np.arange(1, most / ratios.max() + EXACT)[:, None] * ratios
    errors = np.abs(np.round(wanted) / wanted - 1).max(axis=1, initial=0.0)
    for tolerance in (EXACT, snap):
        for row in np.flatnonzero(errors <= tolerance)[:1]:
            multiples = tuple(round(float(multiple)) for multiple in wanted[row])
            if len(set(multiples)) == len(multiples):
                return min(frequencies) / (int(row) + 1), multiples
    return None


def crowding(frequencies: Sequence[float], duration: float) -> Real:
    """How many times noisier each amplitude is for its neighbours and the baseline, in a record that long."""
    cycles = np.array(frequencies) * duration
    everything = np.concatenate((cycles, -cycles, (-0.2, 0.2)))  # a pair so near zero spans a level and a slope
    overlap = np.sinc(everything[:, None] - everything) + 1e-9 * np.eye(len(everything))
    return np.asarray(np.sqrt(np.diag(np.linalg.inv(overlap))[: len(cycles)]))


@functools.lru_cache(maxsize=64)
def low_crest(multiples: tuple[int, ...], weights: tuple[float, ...]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each tone's amplitude over the peak of the sum, and its phase. Rounded, so that a resumed run gets the same."""
    sizes, bins = np.array(weights) / max(weights), list(multiples)

    def waveform(phases: Real, oversampling: int) -> Real:
        points = 1 << (oversampling * max(multiples)).bit_length()
        spectrum = np.zeros(points // 2 + 1, complex)
        spectrum[bins] = sizes * np.exp(1j * phases)
        return np.fft.irfft(spectrum) * points / 2

    # Schroeder's phases, then descent on a high norm. Over a long period sparse tones line up whatever their phases.
    power = np.cumsum(sizes**2) / np.sum(sizes**2)
    best = phases = -2 * np.pi * np.cumsum(power - power[0])
    lowest = np.inf
    for iteration in range(16 if max(multiples) < 1000 else 4):
        samples = waveform(phases, 4)
        peak = np.abs(samples).max()
        if peak < lowest:
            best, lowest = phases, peak
        pull = np.fft.rfft((samples / peak) ** (NORM - 1))[bins]
        slope = sizes * (pull * np.exp(-1j * phases)).imag
        phases = phases - 0.7 * 0.85**iteration * slope / max(np.abs(slope).max(), 1e-30)
    best = np.round(best % (2 * np.pi), 2)
    peak = min(1.02 * np.abs(waveform(best, 16)).max(), sizes.sum())  # the true peak lies between the samples
    shares = np.floor(sizes / peak * 1e4) / 1e4
    return tuple(map(float, shares)), tuple(map(float, best))
