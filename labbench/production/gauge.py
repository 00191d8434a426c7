"""Gauge repeatability and reproducibility by two-way ANOVA, as in AIAG's MSA manual."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from instruments.errors import UsageError
from procedures.analysis.tones import Real

POOLING_P = 0.25  # an interaction less significant than this counts as repeatability


@dataclass(frozen=True)
class Study:
    """Standard deviations, in the unit of the values."""

    parts: int
    appraisers: int
    trials: int
    repeatability: float
    reproducibility: float  # of the appraisers, and of their interaction with the parts
    part_variation: float
    interaction_p: float | None

    @property
    def grr(self) -> float:
        return math.hypot(self.repeatability, self.reproducibility)

    def percent(self, sigma: float) -> float:
        """Of the total variation."""
        return 100 * sigma / math.hypot(self.grr, self.part_variation)

    @property
    def ndc(self) -> int | None:
        """How many distinct categories of parts the gauge tells apart."""
        return max(math.floor(1.41 * self.part_variation / self.grr), 1) if self.grr else None


def crossed(readings: Iterable[tuple[str, str, float]]) -> Real:
    """Part, appraiser and value, as an array by part, appraiser and trial."""
    cells: dict[tuple[str, str], list[float]] = defaultdict(list)
    for part, appraiser, value in readings:
        cells[part, appraiser].append(value)
    parts, appraisers = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    trials = max(map(len, cells.values()), default=0)
    if len(parts) < 2 or trials < 2:
        raise UsageError("A gauge study needs at least two parts, each measured at least twice by each appraiser.")
    for part in parts:
        for appraiser in appraisers:
            if (count := len(cells[part, appraiser])) != trials:
                raise UsageError(
                    f"Appraiser '{appraiser}' measured part '{part}' {count} times, and others {trials} times. "
                    "Every appraiser must measure every part equally often; add the missing trials."
                )
    return np.array([[cells[part, appraiser] for appraiser in appraisers] for part in parts])


def analyze_study(values: Real) -> Study:
    if not np.ptp(values):
        raise UsageError("Every reading is the same, so the gauge resolves nothing. Record more digits.")
    parts, appraisers, trials = values.shape
    centred = values - values.mean()
    by_part, by_appraiser = centred.mean(axis=(1, 2)), centred.mean(axis=(0, 2))
    cells = centred.mean(axis=2)
    part_square = appraisers * trials * float(by_part @ by_part) / (parts - 1)
    appraiser_square = parts * trials * float(by_appraiser @ by_appraiser) / max(appraisers - 1, 1)
    interaction_sum = trials * float(np.sum((cells - by_part[:, None] - by_appraiser) ** 2))
    error_sum = float(np.sum((centred - cells[:, :, None]) ** 2))
    interaction_dof, error_dof = (parts - 1) * (appraisers - 1), parts * appraisers * (trials - 1)

    p = None
    if interaction_dof and interaction_sum + error_sum:
        p = _beta_cdf(error_sum / (error_sum + interaction_sum), error_dof / 2, interaction_dof / 2)  # the F test
    if p is None or p > POOLING_P:
        error_square = interaction_square = (interaction_sum + error_sum) / (interaction_dof + error_dof)
    else:
        error_square, interaction_square = error_sum / error_dof, interaction_sum / interaction_dof
    between = max(appraiser_square - interaction_square, 0) / (parts * trials)
    return Study(
        parts=parts,
        appraisers=appraisers,
        trials=trials,
        repeatability=math.sqrt(error_square),
        reproducibility=math.sqrt(between + max(interaction_square - error_square, 0) / trials),
        part_variation=math.sqrt(max(part_square - interaction_square, 0) / (appraisers * trials)),
        interaction_p=p,
    )


def _beta_cdf(x: float, a: float, b: float) -> float:
    """By its hypergeometric series, taken on the side where that converges quickly."""
    if not 0 < x < 1:
        return float(x >= 1)
    if x > a / (a + b):
        return 1 - _beta_cdf_series(1 - x, b, a)
    return _beta_cdf_series(x, a, b)


def _beta_cdf_series(x: float, a: float, b: float) -> float:
    total, term, n = 0.0, 1.0, 0
    while term > 1e-14 * total:
        total += term
        term *= x * (a + b + n) / (a + 1 + n)
        n += 1
    return (
        total
        / a
        * math.exp(a * math.log(x) + b * math.log1p(-x) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))
    )
