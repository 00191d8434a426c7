"""Every plot of a report: the core procedures' own, and a general one for any other curve, sweep or comparison."""

from collections.abc import Iterator, Sequence

import numpy as np

from instruments.errors import UsageError
from labbench.files.limit_files import condition_units, find_metric
from labbench.reports import core_plots, words
from labbench.reports.gathering import Gathered, Line, Point, gather, grouped
from labbench.reports.plot import Axis, Plot, Trace
from labbench.reports.series import Series, add_lines, add_placed, add_points, panels
from labbench.runs import Run
from procedures.analysis.tones import Real

FEWEST_SWEPT = 3  # points, or two of frequency
MOST_MARKED = 40  # points of a curve that are drawn one by one
MOST_ROWS = 36  # of a comparison


def run_plots(runs: Sequence[Run]) -> list[Plot]:
    everything = gather(runs)
    points = grouped(everything.points, lambda point: point.metric.partition(".")[0])
    lines = grouped(everything.lines, lambda line: line.curve.name.partition(".")[0])
    plots: list[Plot] = []
    for procedure in points | lines:
        for data in _by_units(Gathered(points.get(procedure, []), lines.get(procedure, []))):
            if procedure in core_plots.PLOTS:
                plots += core_plots.PLOTS[procedure](data)
            for name, own in grouped(data.lines, lambda line: line.curve.name).items():
                plots += _curve(data, name, own) if name not in core_plots.SHOWN_CURVES else ()
            for metric, results in grouped(data.points, lambda point: point.metric).items():
                repeats_gain = metric == "gain.relative" and not any(point.judged.limits for point in results)
                plots += () if metric in core_plots.SHOWN_METRICS or repeats_gain else _sweep(metric, results)
                plots += _comparisons(metric, results)
    for plot in plots:
        plot.stamp = words.stamp(runs)
    return [plot for plot in plots if plot.has_data]


def _by_units(data: Gathered) -> Iterator[Gathered]:
    """A run in codes shares no axis with one in volts."""
    units = {
        run: next((point.judged.result.unit for point in points if point.metric in ("noise.rms", "thd.frequency")), "")
        for run, points in grouped(data.points, lambda point: point.source.run).items()
    }
    units |= {line.source.run: line.curve.units["deviation"] for line in data.named("settling.step")}
    for runs in grouped(units, units.__getitem__).values() if units else [[line.source.run for line in data.lines]]:
        yield Gathered(
            [p for p in data.points if p.source.run in runs], [c for c in data.lines if c.source.run in runs]
        )


def _axis(label: str, unit: str, values: Real) -> Axis:
    """Logarithmic for a frequency, and for what spans decades."""
    values = values[np.isfinite(values)]
    positive = len(values) > 0 and values.min() > 0 and unit not in ("dB", "deg", "degC", "s")
    log = positive and (unit == "Hz" or values.max() > 50 * values.min())
    whole = not unit and bool((values % 1 == 0).all())
    return Axis(label[:1].upper() + label[1:].replace("_", " "), unit, bool(log), whole=whole)


def _curve(data: Gathered, name: str, lines: list[Line]) -> Iterator[Plot]:
    """Columns that share a unit share a plot."""
    units = lines[0].curve.units
    if {"time", "deviation", "band"} == units.keys():
        timed = [point.metric for point in data.points if point.judged.result.unit == "s"]
        yield from core_plots.recovery_plots(
            data, name, name if name in timed or len(set(timed)) != 1 else timed[0], name
        )
        return

    def values(*columns: str) -> Real:
        return np.concatenate([line.curve.columns[c] for line in lines for c in columns if c in line.curve.columns])

    across, *others = (column for column in units if column != "uncertainty")
    for unit, columns in grouped(others, units.__getitem__).items():
        for subtitle, all_series in panels(Gathered([], lines), name, [key for line in lines for key in line.at]):
            x, y = _axis(across, units[across], values(across)), _axis(columns[0], unit, values(*columns))
            plot = Plot(name, name + subtitle, x, y)
            few = len(lines[0].curve.columns[across]) <= MOST_MARKED
            for series in all_series:
                style = "points" if x.whole else "joined" if few else "line"
                add_lines(plot, series, name, columns[0], style, columns[0] * (len(columns) > 1))
                for number, column in enumerate(columns[1:], 1):
                    own = series if series.label else Series("", number, series.data)
                    add_lines(plot, own, name, column, "fit", column)
            if units.get("uncertainty", unit) != unit:
                plot.traces = [Trace(t.x, t.y, t.style, t.label, t.colour) for t in plot.traces]
            yield plot


def _sweep(metric: str, points: list[Point]) -> Iterator[Plot]:
    """Against the condition that takes the most values within one channel."""
    first = [p for p in points if (p.source, p.channel) == (points[0].source, points[0].channel)]
    taken = {
        key: {value for point in first if isinstance(value := point.at.get(key), float)} for p in first for key in p.at
    }
    key = max(taken, key=lambda key: len(taken[key]), default=None)
    if key is None or len(taken[key]) < FEWEST_SWEPT - (key == "frequency"):
        return
    try:
        unit = condition_units(find_metric(metric)).get(key, "")
    except UsageError:
        unit = ""
    x = _axis(key, unit, np.array(sorted(taken[key])))
    y = _axis(
        metric.partition(".")[2], points[0].judged.result.unit, np.array([p.judged.result.value for p in points], float)
    )
    apart = [other for point in points for other in point.at if other != key]
    for subtitle, all_series in panels(Gathered(points, []), metric, apart):
        plot = Plot(metric, metric + subtitle, x, y)
        for series in all_series:
            add_points(plot, series, metric, key, joined=True)
        yield plot


def _comparisons(metric: str, points: list[Point]) -> Iterator[Plot]:
    """A judged figure by corner, or else by channel."""
    for at, own in grouped(points, lambda point: words.conditions(metric, point.at)).items():
        by_corner = len({point.source.corner for point in own}) > 1
        rows = grouped(own, (lambda p: p.source.corner) if by_corner else (lambda p: p.channel))
        if len(rows) < 2 or not any(point.judged.limits for point in own):
            continue
        names = list(rows)
        for start in range(0, len(names), MOST_ROWS):
            shown = names[start : start + MOST_ROWS]
            x = Axis(metric.partition(".")[2].replace("_", " ").capitalize(), own[0].judged.result.unit)
            y = Axis("" if by_corner else "Channel", names=tuple(shown))
            what = "corner" if by_corner else "channel"
            plot = Plot(f"{metric}-by-{what}", f"{metric} by {what}" + f", {at}" * bool(at), x, y)
            placed = [(float(place), point) for place, name in enumerate(shown) for point in rows[name]]
            by_run = grouped(placed, lambda pair: pair[1].source.run)
            for colour, (run, pairs) in enumerate(by_run.items()):
                add_placed(plot, Series(run, colour, Gathered([], [])), pairs)
            yield plot
