"""Gives each series of a plot its colour and its label, and splits a plot that would hold too many."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labbench.reports import words
from labbench.reports.gathering import Gathered, Line, Point, grouped, source_text
from labbench.reports.plot import Mark, Plot, Rule, Trace

MOST_COLOURS = 8
MOST_CHANNELS_NAMED = 8
Item = Point | Line


@dataclass(frozen=True)
class Series:
    """What shares a colour: one channel or many, of one run, corner and set of conditions."""

    label: str
    colour: int
    data: Gathered


def panels(data: Gathered, metric: str, apart: Sequence[str] = ()) -> Iterator[tuple[str, list[Series]]]:
    """Each with the words for its title. `apart` are the conditions that tell series from each other."""
    items: list[Item] = [*data.lines, *data.points]

    def identity(item: Item) -> tuple[str, str]:
        return source_text(item.source), words.conditions(metric, {k: v for k, v in item.at.items() if k in apart})

    channels = list(dict.fromkeys(item.channel for item in items))
    identities = set(map(identity, items))
    by_channel = 1 < len(channels) <= MOST_CHANNELS_NAMED and len(identities) * len(channels) <= MOST_COLOURS
    groups = grouped(items, lambda item: (*identity(item), f"channel {item.channel}" * by_channel))
    pages: list[list[tuple[str, ...]]] = [[]]
    evenly = math.ceil(len(groups) / math.ceil(len(groups) / MOST_COLOURS)) if groups else 0  # nine as five and four
    for keys in grouped(groups, lambda key: key[0]).values():
        for start in range(0, len(keys), MOST_COLOURS):
            # Where not all fit, each corner gets a panel, in which a condition keeps its colour.
            alone = len(groups) > MOST_COLOURS and len(keys) > 1
            if alone or len(pages[-1]) + len(keys[start : start + MOST_COLOURS]) > evenly:
                pages.append([])
            pages[-1] += keys[start : start + MOST_COLOURS]
    for page in filter(None, pages):
        shared = [len(set(parts)) == 1 for parts in zip(*page, strict=True)]
        title = [part for part, same in zip(page[0], shared, strict=True) if same]
        title.append(f"{len(channels)} channels" * (len(channels) > 1 and not by_channel))
        series = []
        for colour, key in enumerate(page):
            label = ", ".join(part for part, same in zip(key, shared, strict=True) if part and not same)
            own = groups[key]  # type: ignore[index]
            points, lines = [i for i in own if isinstance(i, Point)], [i for i in own if isinstance(i, Line)]
            series.append(Series(label or "plain" * (len(page) > 1), colour, Gathered(points, lines)))
        yield "".join(f", {part}" for part in title if part), series


def add_lines(plot: Plot, series: Series, name: str, column: str, style: str = "line", label: str = "") -> None:
    """`label` is for a plot whose series need none."""
    for line in series.data.named(name):
        columns = line.curve.columns
        if column in columns:
            x, error = columns[next(iter(line.curve.units))], columns.get("uncertainty")
            text = series.label * (style != "fit") if series.label else label
            plot.traces.append(Trace(x, columns[column], style, text, series.colour, error))  # type: ignore[arg-type]


def add_points(plot: Plot, series: Series, metric: str, key: str, *, joined: bool = False, label: str = "") -> None:
    """A metric's results against one of its conditions."""
    for points in grouped(series.data.of(metric), lambda point: point.channel).values():
        placed = [(place, point) for point in points if isinstance(place := point.at.get(key), float)]
        add_placed(plot, series, sorted(placed, key=lambda pair: pair[0]), joined=joined, label=label)


def add_placed(
    plot: Plot, series: Series, placed: Sequence[tuple[float, Point]], *, joined: bool = False, label: str = ""
) -> None:
    """With their uncertainties and limits. A bound is an open triangle that points to where the value lies."""
    for bound, own in grouped(placed, lambda pair: pair[1].judged.result.bound).items():
        results = [point.judged.result for _, point in own]
        places = np.array([place for place, _ in own])
        values, errors = np.array([(result.value, result.uncertainty) for result in results], float).T
        x, y = (values, places) if plot.y.names else (places, values)
        text = series.label or (f"{bound} bound" if bound else label)
        plot.traces.append(Trace(x, y, bound or ("joined" if joined else "points"), text, series.colour, errors))
    for place, point in placed:
        judged = point.judged
        if judged.min is not None:
            plot.marks.append(Mark(place, judged.min, judged.result.value, "min", judged.verdict))
        if judged.max is not None:
            plot.marks.append(Mark(place, judged.max, judged.result.value, "max", judged.verdict))


def add_limit_rules(plot: Plot, points: Sequence[Point], axis: str, what: str) -> None:
    for point in points:
        for side, limit in (("\u2265", point.judged.min), ("\u2264", point.judged.max)):
            if limit is not None:
                label = f"{what} {side} {words.quantity(limit, point.judged.result.unit)}"
                plot.rules.append(Rule("x" if axis == "x" else "y", limit, label, is_limit=True))
