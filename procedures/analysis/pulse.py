"""What a rectangular pulse leaves behind: the shift of the baseline and its slope."""

from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable

DEGREE = 3
FIT_ERROR = 0.004  # of a cubic that is carried back along an exponential, at most one time constant long
TRIALS = 24


@dataclass(frozen=True)
class Pulse:
    rise: float  # in samples, like `fall`
    fall: float
    peak: Uncertain  # above the baseline


def find_pulse(samples: Real, quiet: int, width: int) -> Pulse:
    """`quiet` samples lie ahead of it, and it is about `width` long. An edge is where half of its jump is made."""
    ahead = samples[max(quiet - 2 * width, 0) : quiet]
    moved, noise = samples[quiet:] - ahead.mean(), float(ahead.std())
    if not np.abs(moved).max() > 10 * noise:
        raise Unmeasurable("no pulse shows in the record; is the generator connected, and the pulse above the noise?")
    start = int(np.argmax(np.abs(moved) > 0.4 * np.abs(moved).max()))
    moved = moved * np.sign(moved[start])
    peak = float(moved[start : start + width // 2].max())
    rise = _crossing(moved, peak / 2)
    later = start + width // 2
    trough = later + int(np.argmin(moved[later : start + 4 * width]))
    # The plateau may droop by more than half the pulse, so the edge is sought back from the trough.
    fall = trough - _crossing(moved[trough:start:-1], float(moved[trough]) + peak / 2)
    if not 0.5 * width < fall - rise < 2 * width:
        raise Unmeasurable("the pulse is not of the width that was asked for; the link to the generator is too slow")
    return Pulse(quiet + rise, quiet + fall, Uncertain(peak, {"noise: record @peak": 1.5 * noise}))


def _crossing(samples: Real, level: float) -> float:
    index = max(int(np.argmax(samples > level)), 1)
    jump = samples[index] - samples[index - 1]
    return index - float((samples[index] - level) / jump) if jump > 0 else float(index)


def aftermath(samples: Real, pulse: Pulse, guard: int, window: int) -> tuple[Uncertain, Uncertain]:
    """The shift, and its slope a sample, at the falling edge and against the baseline's own course.

    The `guard` samples beside each edge are left out, and `window` beyond them are fitted. The noise is what the same
    sums give along the quiet start of the record, whatever its spectrum.
    """
    first, fall = round(pulse.rise) - guard - window, round(pulse.fall)
    length = fall + guard + window - first
    if first < length or first + length > len(samples):
        raise Unmeasurable("the record is too short around the pulse")
    times = (np.arange(first, first + length) - pulse.fall) / window
    weights = np.zeros((2, length))
    weights[:, -window:] = np.linalg.pinv(np.vander(times[-window:], DEGREE + 1, increasing=True))[:2]
    weights[:, :window] = -np.linalg.pinv(np.vander(times[:window], 2, increasing=True))
    weights[1] /= window
    starts = np.linspace(0, first + window - length, TRIALS).astype(int)
    trials = np.lib.stride_tricks.sliding_window_view(samples, length)[starts] @ weights.T
    sigmas = 1.3 * np.sqrt(np.mean(trials**2, axis=0))  # the trials overlap, and are worth only a few
    shift, slope = (
        Uncertain(float(value), {"noise: record": float(sigma), "model: fit": order * FIT_ERROR * float(value)})
        for value, sigma, order in zip(weights @ samples[first : first + length], sigmas, (1, 5), strict=True)
    )
    return shift, slope
