"""Gauge studies of a table, or of stored runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from instruments.errors import UsageError, nearest
from labbench.production.gauge import Study, analyze_study, crossed
from labbench.production.gauge_table import read_gauge_table
from labbench.production.index import Column, read_index
from labbench.production.lot import UNFINISHED, by_figure
from labbench.production.selection import select


@dataclass(frozen=True)
class GaugeReport:
    studies: list[tuple[Column, Study]]
    warnings: list[str]
    simulated: bool


def report_of_table(path: Path) -> GaugeReport:
    readings = read_gauge_table(path)
    try:
        return GaugeReport([(Column("value", "", (), "", None, None), analyze_study(crossed(readings)))], [], False)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def report_of_runs(
    folder: Path, metric: str | None, by: Literal["operator", "station"] | None, simulated: bool
) -> GaugeReport:
    """The serial is the part. By default, a study of each figure that has limits."""
    index = read_index([folder])
    entries, warnings = select(index, simulated)
    entries = [entry for entry in entries if entry.verdict not in UNFINISHED]
    if nameless := next((entry for entry in entries if not entry.serial), None):
        raise UsageError(f"{nameless.file} has no serial, so its part is unknown. Measure with --serial.")
    by = by or ("operator" if any(entry.operator for entry in entries) else "station")
    figures = list(by_figure(index, entries))
    chosen = [f for f in figures if (f[0].metric == metric if metric else (f[0].min, f[0].max) != (None, None))]
    if metric and not chosen:
        raise UsageError(f"The runs have no metric '{metric}'. {nearest(metric, {f[0].metric: None for f in figures})}")
    studies = []
    for column, positions, values in chosen or figures:
        if not np.isfinite(values).all() or not np.ptp(values):
            warnings.append(f"{column.metric} is left out: its results are bounds, invalid, or all alike.")
            continue
        runs = (entries[position] for position in positions)
        readings = [(run.serial or "", getattr(run, by) or "", value) for run, value in zip(runs, values, strict=True)]
        studies.append((column, analyze_study(crossed(readings))))
    if not studies:
        raise UsageError("No figure has a value in every run, so there is nothing to study. Measure again.")
    return GaugeReport(studies, list(dict.fromkeys(warnings)), entries[0].simulated)
