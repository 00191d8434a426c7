"""The static curves: the amplifier's odd-order compression and rails, and the converter's bow."""

import functools
import math
from collections.abc import Callable

import numpy as np

from instruments.simulated.blocks import Amplifier, OnChipConverter
from instruments.simulated.signals import Real


def rails(amplifier: Amplifier) -> tuple[float, float]:
    half = (amplifier.output_swing or math.inf) / 2
    return amplifier.output_offset - half, amplifier.output_offset + half


@functools.lru_cache(maxsize=256)
def curve(amplifier: Amplifier) -> Callable[[Real], Real]:
    """From the ideal output to the real one."""
    low, high = rails(amplifier)
    if amplifier.hd3_at is None or not (amplifier.hd3 or amplifier.hd5):
        return lambda ideal: np.clip(ideal + amplifier.output_offset, low, high)
    peak = amplifier.gain * amplifier.hd3_at / 2
    third, fifth = (10 ** (level / 20) if level else 0.0 for level in (amplifier.hd3, amplifier.hd5))
    # x - a x^3 - b x^5 turns cos into (1 - 3a/4 - 5b/8) cos - (a/4 + 5b/16) cos 3 - (b/16) cos 5.
    a, b = np.linalg.solve(
        [[1 / 4 + 3 * third / 4, 5 / 16 + 5 * third / 8], [3 * fifth / 4, 1 / 16 + 5 * fifth / 8]], [third, fifth]
    )
    turning = math.sqrt(2 / (3 * a + math.sqrt(9 * a * a + 20 * b))) if b > 1e-15 else math.sqrt(1 / (3 * a))

    def shape(ideal: Real) -> Real:
        x = np.clip(ideal / peak, -turning, turning)  # past its turning point the polynomial would fold back
        square = x * x
        return np.asarray(np.clip(peak * x * (1 - square * (a + b * square)) + amplifier.output_offset, low, high))

    return shape


def compressed(full_scale: float, share: float) -> Callable[[Real], Real]:
    """A cubic that falls short by this share at full scale."""

    def shape(ideal: Real) -> Real:
        x = np.clip(ideal / full_scale, -1, 1)
        return np.asarray(ideal - share * full_scale * x * x * x)

    return shape


def converter_curve(converter: OnChipConverter) -> Callable[[Real], Real]:
    # x - x^3 reaches 2 / sqrt(27), and the span is two full scales.
    return compressed(converter.span / 2, math.sqrt(27) * converter.nonlinearity)
