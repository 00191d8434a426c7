"""Integral nonlinearity: how far a transfer curve strays from its best straight line."""

import numpy as np

from procedures.analysis.tones import Real, ToneFit


def best_line_errors(inputs: Real, outputs: Real) -> Real:
    """From the line that makes the largest of them least, as datasheets define INL."""
    x = (inputs - inputs.mean()) / np.ptp(inputs)
    errors = outputs - np.polyval(np.polyfit(x, outputs, 1), x)
    reach = 4 * float(np.abs(errors).max())
    for _ in range(4):  # the spread is convex in the slope, so each pass may narrow on the last one's best
        tilted = errors - np.linspace(-reach, reach, 21)[:, None] * x
        errors, reach = tilted[np.argmin(np.ptp(tilted, axis=1))], reach / 10
    return np.asarray(errors - (errors.max() + errors.min()) / 2)


def curve_from_harmonics(fit: ToneFit, passed: Real, inputs: Real) -> Real:
    """The output for `inputs` from -1 to 1, with the fundamental's peak as its unit.

    A static curve turns cos(t) into a sum of cos(n t), which are Chebyshev polynomials of the input. `fit` holds
    harmonics 1, 2, 3 and so on; `passed` is the converter's response at each. Those lost in the noise are left out.
    """
    orders = np.arange(1, len(fit.phasors) + 1)
    signs = np.where((fit.phasors * np.exp(-1j * orders * np.angle(fit.phasors[0]))).real < 0, -1.0, 1.0)
    sizes = np.where(fit.amplitudes > 3 * fit.sigmas, fit.amplitudes / passed, 0.0)
    return np.asarray(np.polynomial.chebyshev.chebval(inputs, [0.0, *(signs * sizes / sizes[0])]))
