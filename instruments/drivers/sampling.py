"""What digitizers share that record on their own and are read afterwards."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from instruments.clock import Clock
from instruments.roles import Action


def perform(actions: Sequence[Action], clock: Clock, started: float) -> tuple[float, ...]:
    """Returns when each began."""
    marks = []
    for when, action in actions:
        clock.sleep(started + when - clock.now())
        marks.append(clock.now() - started)
        action()
    return tuple(marks)


def averaged(samples: NDArray[np.float64], factor: int) -> NDArray[np.float64]:
    """The mean of each `factor` samples. One overload among them makes an overload."""
    groups = samples[: len(samples) // factor * factor].reshape(-1, factor)
    with np.errstate(invalid="ignore"):
        means = groups.mean(axis=1)
    return np.where(np.isnan(means), np.inf, means)
