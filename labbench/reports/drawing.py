"""Draws a Plot with matplotlib. No text is read as mathematics, and the legend stands clear of the data."""

import io
import math
import re
import textwrap
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labbench.reports.plot import Axis, Plot, Rule, Trace
from labbench.reports.words import shortened, typeset

# Told apart with any colour vision. Red is kept for limits.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#5b3f94", "#8c6d31", "#222222")
COLOURS = {"fail": "#c62828", "marginal": "#e69f00", "invalid": "#777777", "guide": "#777777"}
MARKERS = "osDpXh*P"
DASHES = ("-", "--", "-.", ":")  # tell limits apart
LIMIT = COLOURS["fail"]
WIDTH, HEIGHT = 5.0, 3.1  # inches
PREFIXED = (
    *("V", "Vpp", "Vrms", "V/rtHz", "V/s", "V/ohm", "A", "App", "Arms", "A/rtHz"),
    *("Hz", "s", "ohm", "ohm/rtHz", "F", "W", "J"),
)
_PREFIXES = "fpn\u00b5m kMGT"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 8.5,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",
    "svg.hashsalt": "labbench",
}


def render(plot: Plot, kind: str) -> bytes:
    """`kind` is png or svg."""
    with style.context("default"), matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Attempting to set identical")  # one point; it widens the axis by itself
        file = io.BytesIO()
        draw(plot).savefig(file, format=kind, dpi=300, metadata={"Date": None} if kind == "svg" else None)
    return file.getvalue()


def draw(plot: Plot) -> Figure:
    figure = Figure(layout="constrained")
    axes = figure.add_subplot()
    for name, axis in (("x", plot.x), ("y", plot.y)):
        if axis.log:
            getattr(axes, f"set_{name}scale")("log", nonpositive="mask")
        elif axis.linear_within:
            getattr(axes, f"set_{name}scale")("symlog", linthresh=axis.linear_within)
    legend: dict[str, Any] = {}
    for trace in plot.traces:
        if trace.has_data:
            handle = _trace(axes, trace, plot)
            legend.setdefault(trace.label, handle)
    _marks(axes, plot, legend)
    limits = list(dict.fromkeys(rule for rule in plot.rules if rule.is_limit))
    for rule in dict.fromkeys(plot.rules):
        _rule(axes, rule, plot, legend, DASHES[limits.index(rule) % len(DASHES)] if rule.is_limit else ":")
    axes.margins(0.05, 0.1 if plot.texts else 0.06)
    axes.autoscale()
    _format(axes, plot.x, "x")
    _format(axes, plot.y, "y")
    _texts(axes, plot)

    title = textwrap.fill(re.sub(r"(?<=\d) ", "\u00a0", shortened(plot.title, 130)), 46 if plot.stamp else 58)
    figure.suptitle(title, x=0.015, ha="left", fontweight="bold", fontsize=9.5)
    if plot.stamp:
        figure.text(0.99, 0.975, plot.stamp, ha="right", va="top", fontsize=7.5, color="#9a6700", fontweight="bold")
    labels = {shortened(label, 70): handle for label, handle in legend.items() if label}
    columns = max(1, min(4, 76 // (max(map(len, labels), default=0) + 7)))
    if labels:
        # A zero-width space, since matplotlib hides a label that starts with an underscore.
        texts = ["\u200b" * text.startswith("_") + text for text in labels]
        key = figure.legend(labels.values(), texts, loc="outside lower center", ncols=columns, columnspacing=1.2)
        for line in key.get_lines():
            line.set(alpha=1.0, linewidth=max(line.get_linewidth(), 1.2))
    height = max(1.1 + 0.17 * len(plot.y.names), 1.8) if plot.y.names else HEIGHT
    figure.set_size_inches(WIDTH, height + 0.17 * math.ceil(len(labels) / columns) + 0.15 * title.count("\n"))
    return figure


def _trace(axes: Axes, trace: Trace, plot: Plot) -> Any:
    number = trace.colour if isinstance(trace.colour, int) else 0
    colour = COLOURS[trace.colour] if isinstance(trace.colour, str) else PALETTE[number % len(PALETTE)]
    if trace.style == "bars":
        return axes.barh(trace.y, trace.x, 0.65, left=trace.base, color=colour)
    if trace.style == "columns":
        return axes.bar(trace.x, trace.y, trace.base, color=colour, edgecolor="white", linewidth=0.4)  # type: ignore[arg-type]
    if trace.style == "cloud":
        return axes.plot(trace.x, trace.y, ".", color=colour, ms=4, alpha=0.7, rasterized=len(trace.x) > 1000)[0]
    if trace.style in ("line", "fit"):
        crowded = sum(other.style == trace.style for other in plot.traces) > 4
        width = 0.6 if crowded else 0.8 if len(trace.x) > 250 and trace.style == "line" else 1.2
        dashes = "--" if trace.style == "fit" else "-"
        return axes.plot(trace.x, trace.y, dashes, color=colour, lw=width, alpha=0.6 if crowded else 0.9)[0]
    sideways = bool(plot.y.names)
    if trace.style in ("lower", "upper"):
        marker = (">" if sideways else "^") if trace.style == "lower" else ("<" if sideways else "v")
        return axes.plot(trace.x, trace.y, marker, color=colour, mfc="white", ms=6, zorder=4)[0]
    if trace.error is not None:
        errors: dict[str, Any] = {"xerr" if sideways else "yerr": np.nan_to_num(trace.error)}
        axes.errorbar(trace.x, trace.y, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2, **errors)
    shape = MARKERS[number % len(MARKERS)] + "-" * (trace.style == "joined")
    return axes.plot(trace.x, trace.y, shape, color=colour, ms=3.5, lw=1, zorder=3)[0]


def _marks(axes: Axes, plot: Plot, legend: dict[str, Any]) -> None:
    def line(places: list[float], values: list[float], shape: str, **look: Any) -> Any:
        return axes.plot(*((values, places) if plot.y.names else (places, values)), shape, **look)[0]

    for place, limit, side in dict.fromkeys((mark.place, mark.limit, mark.side) for mark in plot.marks):
        legend["limit"] = line([place], [limit], "|" if plot.y.names else "_", color=LIMIT, ms=13, mew=1.8, zorder=5)
        toward = {"min": 9 if plot.y.names else 10, "max": 8 if plot.y.names else 11}[side]  # carets, by their base
        line([place], [limit], "", marker=toward, color=LIMIT, ms=4, zorder=5)
    for mark in plot.marks:
        if mark.value is not None:
            line([mark.place] * 2, [mark.limit, mark.value], ":", color=LIMIT, lw=0.6, alpha=0.6)
            if mark.verdict in ("fail", "marginal"):
                legend[mark.verdict] = line(
                    [mark.place], [mark.value], "o", mfc="none", mec=COLOURS[mark.verdict], ms=10
                )


def _rule(axes: Axes, rule: Rule, plot: Plot, legend: dict[str, Any], dashes: str) -> None:
    if rule.until is not None:
        span = axes.axvspan if rule.axis == "x" else axes.axhspan
        legend.setdefault(rule.label, span(rule.value, rule.until, color="#009e73", alpha=0.12, lw=0))
    elif rule.value > 0 or not getattr(plot, rule.axis).log:
        draw_line = axes.axvline if rule.axis == "x" else axes.axhline
        look: dict[str, Any] = {"color": LIMIT if rule.is_limit else "#555", "lw": 1.0, "ls": dashes}
        legend.setdefault(rule.label, draw_line(rule.value, **look))


def _format(axes: Axes, axis: Axis, name: str) -> None:
    """One prefix in the label where that gives short numbers, and else one on each tick."""
    drawn = axes.xaxis if name == "x" else axes.yaxis
    if axis.names:
        axes.set_yticks(range(len(axis.names)), [shortened(text, 42) for text in axis.names])
        axes.set_ylim(len(axis.names) - 0.4, -0.6)
        axes.set_ylabel(axis.label)
        return
    low, high = sorted(drawn.get_view_interval())
    largest = max(abs(low), abs(high))
    decades = math.log10(high / low) if axis.log else 0.0
    each = axis.unit in PREFIXED and (decades > 4.5 or bool(axis.linear_within))
    typical = math.sqrt(low * high) * 3 if axis.log else largest / 2
    scale, prefix = (
        (1.0, "") if each or (axis.unit == "Hz" and axis.log and high < 2e4) else _prefix(typical, axis.unit)
    )

    def text(value: float, _: int) -> str:
        own, letter = _prefix(value * 1.001, axis.unit) if each else (scale, "")
        rounded = value if axis.log or abs(value) > 1e-12 * largest else 0.0
        return f"{rounded / own:.10g} {letter}".strip().replace("-", "\u2212")

    if axis.log and decades >= 0.7:
        drawn.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=9))
    elif axis.linear_within:
        drawn.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
    else:
        drawn.set_major_locator(ticker.MaxNLocator(5 if name == "x" else 6, steps=[1, 2, 5, 10], integer=axis.whole))
    drawn.set_major_formatter(ticker.FuncFormatter(text))
    drawn.set_minor_locator(ticker.NullLocator())
    drawn.grid(True, color="#e3e3e3", lw=0.6)
    drawn.set_label_text(shortened(axis.label, 40) + f" ({prefix}{typeset(axis.unit)})" * bool(axis.unit))


def _prefix(value: float, unit: str) -> tuple[float, str]:
    if unit not in PREFIXED or not value:
        return (0.01 if unit == "%" else 1.0), ""
    power = min(max(math.floor(math.log10(abs(value)) / 3), -5), 0 if unit == "s" else 4)
    return 1000.0**power, _PREFIXES[power + 5].strip()


def _texts(axes: Axes, plot: Plot) -> None:
    """A text that would touch an earlier one is left out."""
    taken: list[Any] = []
    for x, y, text in plot.texts:
        place = (axes.transScale + axes.transLimits).transform((x, y))
        if all(abs(place[0] - other[0]) > 0.055 or abs(place[1] - other[1]) > 0.06 for other in taken):
            paper = {"facecolor": "white", "alpha": 0.85, "lw": 0, "pad": 0.5}
            axes.annotate(text, (x, y), (0, 6), textcoords="offset points", ha="center", size=7.5, bbox=paper, zorder=6)
            taken.append(place)
