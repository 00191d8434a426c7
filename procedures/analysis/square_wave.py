"""What square-wave demodulation reads for a resistor with a capacitor across it, and the way back.

A resistor reads as itself, but a capacitor reads pi/4 of its reactance: the fifth that a sine formula misses.
With x = T / (4 R C) for a period T, I = R (1 - tanh(x) / x) and Q = -R (1 - sech(x)) / x.
"""

import math

SMALLEST, LARGEST = 1e-3, 1e9  # x for a capacitor and for a resistor, as far as a reading can tell


def demodulated(impedance: complex) -> complex:
    """I + jQ, in ohms, for the R parallel C that has this impedance at the fundamental."""
    if not impedance.imag:
        return impedance
    omega_rc = -impedance.imag / impedance.real
    return impedance.real * (1 + omega_rc**2) * _per_ohm(math.pi / 2 / omega_rc)


def fundamental(reading: complex) -> complex:
    """The inverse of `demodulated`. Noise may push a reading out of its quadrant; it is mirrored there and back."""
    inside = complex(abs(reading.real), -abs(reading.imag))
    low, high = SMALLEST, LARGEST
    for _ in range(56):
        x = math.sqrt(low * high)
        model = _per_ohm(x)
        low, high = (x, high) if model.imag * inside.real < inside.imag * model.real else (low, x)
    impedance = abs(inside) / abs(model) / complex(1, math.pi / 2 / x)
    return complex(math.copysign(impedance.real, reading.real), math.copysign(impedance.imag, reading.imag))


def _per_ohm(x: float) -> complex:
    return complex(1 - math.tanh(x) / x, -(1 - 1 / math.cosh(min(x, 700.0))) / x)
