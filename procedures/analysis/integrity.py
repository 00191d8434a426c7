"""Signs that a record is no measurement, for when nothing says where its converter's rails are."""

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Unmeasurable

LARGEST_SAMPLE = 1e30  # instruments write 9.9e37 for an overload
FEW_CODES = 16  # with more distinct values than this, noise seldom repeats one


def code_size(samples: Real) -> float:
    """One code of the converter: the smallest gap between values, if it recurs. Otherwise zero."""
    gaps = np.sort(np.diff(np.unique(samples[:: len(samples) // 100_000 + 1])))
    return float(gaps[0]) if len(gaps) >= 3 and gaps[2] < 1.1 * gaps[0] else 0.0


def check_finite(samples: Real) -> None:
    if not -LARGEST_SAMPLE < samples.min() <= samples.max() < LARGEST_SAMPLE:
        raise Unmeasurable("the record holds overload readings or gaps; capture it again on a wider range")


def check_alive(samples: Real) -> None:
    """Of a noise record. A channel that sticks, for all or part of the time, is quiet and would pass any limit."""
    check_finite(samples)
    changes = np.flatnonzero(samples[1:] != samples[:-1])
    if len(changes) < 0.05 * len(samples):
        raise Unmeasurable(
            "the output hardly leaves one code: the channel is dead or railed, or its noise is under the converter's "
            "resolution and needs a higher gain"
        )
    longest = int(np.diff(changes, prepend=-1, append=len(samples) - 1).max())
    if longest > max(0.01 * len(samples), 40 * len(samples) / len(changes)):
        raise Unmeasurable(f"the output sticks at one value for {longest} samples; it rails or drops out")
    piled = max(np.count_nonzero(samples == extreme) for extreme in (samples.min(), samples.max()))
    if piled > max(0.02 * len(samples), 8) and len(np.unique(samples[:100_000])) > FEW_CODES:
        raise Unmeasurable("the output is clipped at a rail for part of the record; check the offset and the gain")
    blocks = min(len(samples) // 200, 200)
    if blocks >= 4:
        powers = np.diff(samples[: len(samples) // blocks * blocks].reshape(blocks, -1)).var(axis=1)
        if powers.min() < 0.03 * np.median(powers):
            raise Unmeasurable("the output falls silent for part of the record; it rails or drops out")


def glitches(residual: Real) -> tuple[int, float]:
    """How many lone samples lie far outside the rest, and their share of the residual's power."""
    size = np.abs(residual)
    typical = float(np.median(size[:: len(size) // 20_000 | 1]))
    wild = size[size > 12 * typical]  # 8 sigma
    if not typical or not 0 < len(wild) <= max(0.002 * len(size), 2):
        return 0, 0.0
    return len(wild), float(wild @ wild / (residual @ residual))
