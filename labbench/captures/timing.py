"""When the samples were taken: the rate, where it came from, and the rows at which the record is broken."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from labbench.captures.capture import Column, Rows, Table
from labbench.captures.columns import counter_step
from labbench.captures.labels import has_brackets
from labbench.units import format_quantity
from procedures.analysis.tones import Real

EVEN = 0.01  # of a step: how far a time may lie from its place on an even grid
AGREEMENT = 0.002  # between two rates
LONGEST_PAUSE = 0.9  # seconds between stamps; a one-byte counter cannot show 256 lost packets
BOARD_RATES = (125.0, 128.0, 200.0, 250.0, 256.0, 500.0, 512.0, 1000.0, 1024.0, 2000.0, 4000.0, 8000.0, 16000.0)
BOARD_CLOCK = 0.01
SPREADSHEET_DAYS = (36526, 54789)  # the years 2000 to 2050


@dataclass
class Timing:
    rate: float | None = None
    source: str | None = None
    breaks: Rows = field(default_factory=lambda: np.zeros(0, np.intp))
    uneven: Real | None = None  # the times in seconds, if the samples must be resampled

    def break_at(self, rows: Rows | list[int]) -> None:
        self.breaks = np.union1d(self.breaks, np.asarray(rows, np.intp))


def find_timing(table: Table, given: float | None, first_row: int = 0) -> Timing:
    """Adds what it finds wrong to the table's warnings. `first_row` is that of the file at which the table starts."""
    by_role = {column.role: column for column in table.columns}
    timing = Timing(table.rate, "the header" if table.rate else None)
    counter = by_role.get("counter")
    counted = counter is not None and _follow_counter(table, counter, timing, first_row)
    time = by_role.get("time") or by_role.get("stamp")
    if time is not None and np.isfinite(time.values[:1000]).sum() > 1:
        if time.role == "stamp" and (counted or table.rate):
            _follow_stamps(table, time, timing, first_row)
        else:
            _follow_time(table, time, timing, given, first_row)
    elif not counted:
        timing.break_at(table.interruptions)
    if given:
        if timing.rate and timing.source and timing.uneven is None and abs(given / timing.rate - 1) > AGREEMENT:
            table.warnings.append(f"--rate overrides {_text(timing.rate)} from {timing.source}.")
        timing.rate, timing.source = given, "--rate"
    return timing


def resample(times: Real, signals: list[Real], rate: float, breaks: Rows) -> tuple[list[Real], Rows]:
    """By straight lines, within each unbroken stretch. Also gives the breaks among the new samples."""
    pieces = []
    for start, stop in pairwise((0, *breaks, len(times))):
        own = times[start:stop]
        grid = own[0] + np.arange(int((own[-1] - own[0]) * rate + 0.5) + 1) / rate
        pieces.append([np.interp(grid, own, signal[start:stop]) for signal in signals])
    lengths = np.cumsum([len(piece[0]) for piece in pieces])
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)], lengths[:-1]


def _text(rate: float) -> str:
    return format_quantity(rate, "S/s", 7)


def _follow_counter(table: Table, counter: Column, timing: Timing, first_row: int) -> bool:
    values, step = counter.values, counter_step(counter.values)
    if step is None:
        return False
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, np.nan)
    odd = np.flatnonzero(np.diff(values) != step)
    before, after = values[odd], values[odd + 1]
    # It wraps where it always does, or at a power of two.
    wraps = (after < step) & (after >= 0) & (np.log2(np.abs(before + step - after) + 1e-300) % 1 == 0) & (before >= 15)
    restarts = (before >= np.nanmax(values)) & (after <= np.nanmin(values))
    wraps &= before + step > np.nanmax(values)
    jumps = odd[~(wraps | (restarts & (restarts.sum() > 1) & (np.nanmax(values) < 256)))] + 1
    if len(jumps):
        table.warnings.append(
            f"The counter jumps, first from {values[jumps[0] - 1]:.0f} to {values[jumps[0]]:.0f}, so samples are lost, "
            f"stale or foreign: {table.name_rows(jumps + first_row)}."
        )
        timing.break_at(jumps)
    return True


def _follow_stamps(table: Table, stamps: Column, timing: Timing, first_row: int) -> None:
    """Samples arrive in bursts, so the stamps give only a rough rate, and show only long pauses."""
    times = _seconds(stamps, stamps.unit.factor if stamps.unit else 1.0)
    steps = np.diff(times)
    pauses = np.flatnonzero(np.abs(steps) > max(LONGEST_PAUSE + _resolution(times), 20 * np.abs(steps).mean())) + 1
    if len(pauses := np.setdiff1d(pauses, timing.breaks)):
        table.warnings.append(f"A gap in the time stamps, ahead of {table.name_rows(pauses + first_row)}.")
        timing.break_at(pauses)
    start, stop = max(pairwise((0, *timing.breaks, len(times))), key=lambda ends: ends[1] - ends[0])
    if stop - start < 20 or times[stop - 1] <= times[start]:
        return
    rough = 1 / float(np.polyfit(np.arange(stop - start), times[start:stop], 1)[0])
    if timing.rate is None:
        nominal = min(BOARD_RATES, key=lambda rate: abs(rough / rate - 1))
        timing.rate = nominal if abs(rough / nominal - 1) < BOARD_CLOCK else rough
        timing.source = "the time stamps"
        table.warnings.append(
            f"The file states no rate. Its time stamps give {format_quantity(rough, 'S/s')}, taken as "
            f"{_text(timing.rate)}. --rate gives the true one."
        )
    elif abs(rough / timing.rate - 1) > 0.1 and times[stop - 1] - times[start] > 5:
        table.warnings.append(f"The time stamps give {_text(rough)}, but the header's rate is used. --rate sets it.")


def _seconds(column: Column, factor: float) -> Real:
    """A missing time is filled in from its neighbours, so that a gap there still shows."""
    times, known = column.values, np.isfinite(column.values)
    if not known.all():
        rows = np.flatnonzero(known)
        every, step = np.arange(len(times)), float(np.median(np.diff(times[rows]) / np.diff(rows)))
        times = np.interp(every, rows, times[rows]) + step * (every - every.clip(rows[0], rows[-1]))
    return times if factor == 1 else times * factor


def _follow_time(table: Table, column: Column, timing: Timing, given: float | None, first_row: int) -> None:
    factor, stated = column.unit.factor if column.unit else 1.0, table.rate
    times = _seconds(column, 1.0)
    resolution = _resolution(times)
    step, gaps, even = _even_step(times, resolution, table.from_simulator)
    if len(gaps):
        jump, back = times[gaps[0]] - times[gaps[0] - 1], times[gaps[0]] <= times[gaps[0] - 1]
        size = f"{jump / step:.4g} steps" if step else "back"
        what = "The time goes back or repeats" if back else f"A gap in the time ({size} between two rows)"
        table.warnings.append(f"{what}, ahead of {table.name_rows(gaps + first_row)}.")
        timing.break_at(gaps)
    if not step > 0:
        return
    doubt = 2 * resolution * (len(gaps) + 1) / (step * len(times)) + 1e-9  # relative, from the times' rounding
    if stated:  # which also settles the unit of the column
        factors = (factor, 1.0) if column.unit else (1.0, 1e-3, 1e-6, 1e-9)
        fitting = [f for f in factors if abs(stated * step * f - 1) < max(doubt, 0.05)]
        if not fitting and column.unit is None and resolution >= 1:  # ticks of some clock
            return
        factor = fitting[0] if fitting else factor
    elif column.unit is None and not table.from_simulator and not _takes_seconds(table, column, resolution, given):
        return
    rate = 1 / (step * factor)
    if stated and even and abs(stated / rate - 1) <= doubt:
        timing.source = "the header, which the time column confirms"
        return
    timing.rate, timing.source = _roundest(rate, doubt / 2 if even else 1e-9), "the time column"
    if stated and abs(stated / rate - 1) > AGREEMENT + doubt:
        table.warnings.append(f"The header says {_text(stated)}, but the time column's rate is used. --rate sets it.")
    if even and doubt > 2 * AGREEMENT and resolution > 1.01 * step:
        table.warnings.append(f"The times are coarse, so the rate may be off by {doubt / 2:.1%}. --rate sets it.")
    if not even and given and not table.from_simulator:
        table.warnings.append("The time steps are uneven; the rows are taken as evenly spaced, at --rate.")
    elif not even:
        timing.uneven = times * factor
        steps = np.delete(np.diff(timing.uneven), timing.breaks - 1)
        table.warnings.append(
            f"The time steps are uneven ({format_quantity(steps.min(), 's', 3)} to "
            f"{format_quantity(steps.max(), 's', 3)}), so the record is resampled at {_text(given or rate)} by "
            "straight lines, which lowers noise and adds distortion. "
            + ("--rate sets the new rate." if table.from_simulator else "--rate takes the rows as evenly spaced.")
        )


def _takes_seconds(table: Table, column: Column, resolution: float, given: float | None) -> bool:
    """For a time column with no unit. Whole numbers are as often milliseconds or ticks."""
    name = f"The column '{column.name}'" if column.name else "The first column"
    if given:
        return False
    times = column.values[np.isfinite(column.values)]
    for doubtful, what in (
        (has_brackets(column.name), "in a unit that labbench does not know"),
        (resolution >= 1, "in whole numbers of no stated unit"),
        (
            SPREADSHEET_DAYS[0] < times[0] < SPREADSHEET_DAYS[1] and np.ptp(times) < 2,
            "in a spreadsheet's days, perhaps",
        ),
    ):
        if doubtful:
            table.warnings.append(f"{name} is a time {what}. Give the rate with --rate.")
            return False
    table.warnings.append(f"{name} has no unit, and is taken as the time in seconds. If it is not, give --rate.")
    return True


def _even_step(times: Real, resolution: float, from_simulator: bool) -> tuple[float, Rows, bool]:
    """The mean step, the rows that follow a gap, and whether the steps are even between the gaps."""
    mean = float(times[-1] - times[0]) / (len(times) - 1)
    if mean > 0 and _stray(times) < EVEN * mean:
        return mean, np.zeros(0, np.intp), True
    steps = np.diff(times)
    some = steps[:: len(steps) // 100_000 + 1]
    usual = float(np.median(some))
    if from_simulator:
        broken = steps < 0
    elif usual > 0 and np.mean(np.abs(some - usual) < 0.25 * usual) > 0.9 and np.mean(some < 0.5 * usual) < 0.005:
        exact = np.mean(np.abs(some - usual) < EVEN * usual) > 0.98
        slack = 0.5 * usual if exact else max(0.5 * usual, 1.01 * resolution)
        broken = (steps > usual + slack) | (steps < 0) | ((steps == 0) & exact)
    else:
        around = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
        long = max(2.5 * float(np.percentile(some, 95)), usual + 1.5 * resolution)
        broken = (steps < -1.01 * resolution) | ((steps > long) & (steps > 2.5 * around))
    gaps = np.flatnonzero(broken) + 1
    if broken.all():
        return 0.0, gaps, True
    step = float(steps[~broken].mean())
    stretches = (times[start:stop] for start, stop in pairwise((0, *gaps, len(times))) if stop - start > 2)
    return step, gaps, all(_stray(stretch) <= max(EVEN * step, 1.05 * resolution) for stretch in stretches)


def _stray(times: Real) -> float:
    """The furthest that a time lies from the line through the first and the last."""
    step, piece = (times[-1] - times[0]) / (len(times) - 1), 1 << 15
    ramp = step * np.arange(min(piece, len(times)))
    return max(
        float(np.abs(times[at : at + piece] - (times[0] + at * step) - ramp[: len(times) - at]).max())
        for at in range(0, len(times), piece)
    )


def _resolution(times: Real) -> float:
    """The last decimal place that the largest times were written to; or a float's own, if that is coarser."""
    ends = np.abs(np.concatenate((times[:300], times[-300:], times[:: len(times) // 300 + 1])))
    top = float(ends.max())
    if not top:
        return 0.0
    largest = ends[ends >= 10 ** np.floor(np.log10(top)) * (1 + 1e-9)]
    largest = largest if len(np.unique(largest)) > 3 else ends[ends >= top / 10]
    floor = top * (2.4e-7 if (ends.astype(np.float32) == ends).all() and (ends % 1).any() else 4e-16)
    closest = float(np.diff(np.unique(largest)).min(initial=top))
    for power in range(int(np.floor(np.log10(closest * 1.01))), -20, -1):
        place = 10.0**power
        if place < 10 * floor or np.abs(largest / place - np.round(largest / place)).max() < 1e-3 + floor / place:
            return max(place, floor) if place >= 10 * floor else floor
    return floor


def _roundest(rate: float, doubt: float) -> float:
    """781250 and not 781249.9993, if the times cannot tell them apart."""
    candidates = (float(f"{rate:.{digits}g}") for digits in range(1, 17))
    return next((rounded for rounded in candidates if abs(rounded / rate - 1) <= min(max(doubt, 1e-7), 1e-6)), rate)
