"""A static nonlinearity ahead of a filter. Its response to a periodic signal is a Fourier series, so it stays exact."""

from collections.abc import Callable

import numpy as np

from instruments.simulated.signals import Real, Signal

POINTS = 1024  # in a period
CLIPPING_HARMONICS = 31


def steady_response(signal: Signal, curve: Callable[[Real], Real], harmonics: int) -> Signal:
    """To the level, the lowest tone and its multiples. Transients and other tones are left out."""
    tones = (signal.rates.real == 0) & (signal.rates.imag > 0) & (signal.amplitudes != 0)
    if not tones.any():
        return Signal.constant(float(curve(np.array([signal.dc]))[0]))
    omegas, phasors = signal.rates.imag[tones], signal.amplitudes[tones]
    multiples = omegas / omegas.min()
    periodic = (np.abs(multiples - multiples.round()) < 1e-6) & (multiples < POINTS / 4)
    lines = np.zeros(POINTS, complex)
    np.add.at(lines, multiples[periodic].round().astype(int), phasors[periodic])
    series = np.fft.rfft(curve(signal.dc + POINTS * np.fft.ifft(lines).real))[: harmonics + 1] / POINTS
    series[1:] *= 2
    return Signal(1j * omegas.min() * np.arange(harmonics + 1), series)


def beyond(signal: Signal, limit: float) -> Signal:
    """The part of the steady signal that lies outside +-limit."""
    if np.abs(signal.amplitudes[signal.rates.real == 0]).sum() <= limit:
        return Signal.constant(0.0)
    return steady_response(signal, lambda volts: volts - np.clip(volts, -limit, limit), CLIPPING_HARMONICS)
