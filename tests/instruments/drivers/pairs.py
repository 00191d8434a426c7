"""One chip, measured with a given generator and digitizer, beside what theory says."""

import math
import tempfile
from typing import Any, NamedTuple

from tests.support import measure
from tests.theory import Amplifier, truth

CHIP = Amplifier()


class Comparison(NamedTuple):
    result: Any
    true: float

    @property
    def miss(self):
        """The error over the stated uncertainty. A bound that holds misses by nothing."""
        result = self.result
        if result.invalid:
            return math.inf
        error = result.value - self.true
        if (result.bound == "upper" and error >= 0) or (result.bound == "lower" and error <= 0):
            return 0.0
        return abs(error) / result.uncertainty if result.uncertainty else math.inf

    def __str__(self):
        result = self.result
        found = result.invalid or f"{result.bound or ''} {result.value:.5g} +- {result.uncertainty or 0:.2g}"
        return f"{result.metric} {result.at}: {found}, theory {self.true:.5g}"


def compare(generator, digitizer, seed):
    """The comparisons, and the bench's time."""
    tables = CHIP.tables(fixture={"stray_capacitance": 0}, bench={"generator": generator, "digitizer": digitizer})
    with tempfile.TemporaryDirectory() as folder:
        run = measure(tables, "gain", "cmrr", "thd", seed=seed, out=folder, amplitude=CHIP.hd3_at)
    found = [Comparison(result, truth(CHIP, result.metric, result.at)) for result in run.results]
    return [one for one in found if one.true is not None], run.progress.bench_time
