"""Everything that the seed decides. Each draw has a name, so that adding one does not change the others."""

import random
import zlib

import numpy as np


class Draws:
    """Seed 0 gives nominal values, but still has noise."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def within(self, name: str, half_width: float) -> float:
        return self._random(name).uniform(-half_width, half_width) if self.seed else 0.0

    def normal(self, name: str, sigma: float) -> float:
        """Cut at three sigma, as the parts of a screened lot are."""
        return min(max(self._random(name).gauss(0, 1), -3), 3) * sigma if self.seed else 0.0

    def noise(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def _random(self, name: str) -> random.Random:
        return random.Random(f"{self.seed}/{name}")
