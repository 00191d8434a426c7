"""Harmonic distortion at one amplitude, and the largest amplitude that stays linear."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.errors import UsageError
from procedures import linear_range, transfer
from procedures.analysis.tones import fit_tones, folded, periodogram
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular
from procedures.distortion import Ratio, distortion, net_of_source, record_until_clear, source_ratio, tone, totals
from procedures.level import Level, best_probe, find_level
from procedures.procedure import Procedure, option
from procedures.records import Record, Records
from procedures.results import Caution, Conditions, Curve, Finding, Metric, Result
from procedures.session import Session, check_level

AT = ("frequency", "amplitude")
TOTAL = Metric("thd.total", "dB", "harmonics 2 to --harmonics, root sum of squares, over the fundamental", AT)
HD2 = Metric("thd.hd2", "dB", "second harmonic over the fundamental", AT)
HD3 = Metric("thd.hd3", "dB", "third harmonic over the fundamental", AT)
HD5 = Metric("thd.hd5", "dB", "fifth harmonic over the fundamental", AT)
SINAD = Metric("thd.sinad", "dB", "fundamental over everything else in the record", AT)
SFDR = Metric("thd.sfdr", "dB", "fundamental over the largest spur", AT)
FREQUENCY = Metric("thd.frequency", "Hz", "the fitted fundamental")
LINEAR_RANGE = Metric("thd.linear_range", "Vpp", "largest input with THD under the threshold", ("frequency", "thd"))

CLEARANCE = 4.0  # bins between a harmonic and a mains line


@dataclass(frozen=True)
class Parameters:
    frequency: float = option(10.0, "Hz", "Of the tone", condition="frequency", minimum=0.01)
    amplitude: float | None = option(
        None, "Vpp", "At the input; by default a round value near the linear range", condition="amplitude", minimum=1e-6
    )
    harmonics: int = option(5, "", "The highest harmonic counted", minimum=2, maximum=50, offline=True)
    threshold: float = option(-60.0, "dB", "THD that ends the linear range", condition="thd", minimum=-140, maximum=-10)
    duration: float = option(30.0, "s", "The longest to record one tone", minimum=1.0, maximum=3600.0)


class Thd(Procedure[Parameters]):
    name = "thd"
    summary = "Harmonics, SINAD, SFDR and the linear input range"
    parameters = Parameters
    metrics = (TOTAL, HD2, HD3, HD5, SINAD, SFDR, FREQUENCY, LINEAR_RANGE)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        transfer.check_frequencies(bench, [parameters.frequency])
        check_level(bench.spec.board, (parameters.amplitude or 0.0) / 2)
        if 3 * parameters.frequency > bench.board.max_rate / 2:
            raise UsageError(
                f"The third harmonic of {parameters.frequency:g} Hz is above half the highest rate, "
                f"{bench.board.max_rate:g} S/s, and would be lost. Lower --frequency."
            )

    def acquire(self, session: Session, parameters: Parameters) -> None:
        level, harmonics = find_level(session), parameters.harmonics
        threshold = 10 ** (parameters.threshold / 20)
        aside = _beside_mains(session.records, parameters, 1.0)
        largest = linear_range.search(session, level, aside, harmonics, threshold)
        amplitude = parameters.amplitude or _round_value(min(1.4 * largest, session.largest_amplitude))
        duration = max(min(8.0, parameters.duration), 10 / parameters.frequency)
        step = tone("thd", level, parameters.frequency, amplitude, duration, harmonics)
        aside = _beside_mains(session.records, parameters, duration)
        if aside != parameters.frequency and _hum_matters(session, level, parameters, amplitude):
            step = tone("thd", level, aside, amplitude, duration, harmonics)
        record_until_clear(
            session, replace(step, tags={"amplitude": amplitude}), harmonics, 0.0, 0.02, parameters.duration
        )

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        if not records.of("thd"):
            raise Unmeasurable("there is no record of a tone")
        record = records.of("thd")[-1]
        if record.info.stimulus:
            best_probe(records, channel)
        found, source = distortion(record, channel, parameters.harmonics), source_ratio(record)
        at: Conditions = {"frequency": found.frequency.value, "amplitude": 2 * found.amplitude.value}
        if record.info.stimulus:
            at = {"frequency": parameters.frequency, "amplitude": record.step.tags["amplitude"]}
        else:
            at["amplitude"] = 2 * found.amplitude.value / (record.info.nominal_gain or 1.0)
        if record.clipped(channel):
            yield Caution("the output reaches the converter's rails at this amplitude")
        if lost := [str(order) for order in range(2, parameters.harmonics + 1) if order not in found.harmonics]:
            yield Caution(f"harmonic {', '.join(lost)} is lost in the converter's filter or aliases onto another")

        yield _decibels(TOTAL, net_of_source(found.total, source), at, record, 2)
        for order, metric in ((2, HD2), (3, HD3), (5, HD5)):
            if order in found.harmonics:
                yield _decibels(metric, net_of_source(found.harmonics[order], source), at, record, order - 1)
        rest = found.noise_and_distortion
        if rest.value < 1.5 * source:
            yield SINAD.measured(-net_of_source(rest, source).quantity.decibels(), at, "lower")
        else:
            from_source = source / 2 * min((found.total.value + source / 2) / rest.value, 1.0)
            yield SINAD.measured(-rest.plus("instrument: source distortion", from_source).decibels(), at)
        spur = net_of_source(found.largest_spur, source)
        yield SFDR.measured(-spur.quantity.decibels(), at, "lower" if spur.bound else None)
        clock = rectangular(record.info.clock) * found.frequency.value
        yield FREQUENCY.measured(found.frequency.plus("instrument: sample clock", clock))
        yield from _spectrum(record, channel, found.frequency.value, found.amplitude.value, list(found.harmonics))
        if record.info.stimulus:
            yield from _linear_range(records, parameters, channel)

    def expected_time(self, parameters: Parameters) -> float:
        return 30 + 80 / parameters.frequency


def _round_value(amplitude: float) -> float:
    """The 1-2-5 value at or under it, so that parts of one lot are tested alike."""
    decade = 10.0 ** math.floor(math.log10(amplitude))
    return float(f"{max(step for step in (1, 2, 5) if step * decade <= amplitude * 1.001) * decade:.1g}")


def _collisions(records: Records, frequency: float, harmonics: int, duration: float) -> list[float]:
    """Mains lines too close to a harmonic for a record of this length to tell them apart."""
    lines = [mains * order for mains in records.mains for order in (1, 2, 3)]
    near = CLEARANCE / max(duration, 10 / frequency) - 1e-9
    return [line for line in lines for order in range(1, harmonics + 1) if abs(order * frequency - line) < near]


def _beside_mains(records: Records, parameters: Parameters, duration: float) -> float:
    shifts = sorted(np.arange(-60, 61) * 0.0025, key=abs)
    candidates = (float(f"{parameters.frequency * (1 + shift):.6g}") for shift in shifts)
    return next(
        (f for f in candidates if not _collisions(records, f, parameters.harmonics, duration)), parameters.frequency
    )


def _hum_matters(session: Session, level: Level, parameters: Parameters, amplitude: float) -> bool:
    """Whether the hum, measured with the source off, could be a tenth of the distortion."""
    step = tone("trial", level, _beside_mains(session.records, parameters, 1.0), amplitude, 1.0, parameters.harmonics)
    thd = min((total.value for total in totals(session, session.record(step), parameters.harmonics)), default=0.0)
    quiet = session.record(replace(step, purpose="hum", stimulus=None, settle=0.5))
    lines = sorted(set(_collisions(session.records, parameters.frequency, parameters.harmonics, 8.0)))
    for channel in session.channels:
        with contextlib.suppress(Unmeasurable):
            clock = best_probe(session.records, channel).clock
            hum = fit_tones(quiet.samples(channel), quiet.info.rate, lines or session.records.mains, clock=clock)
            if (hum.amplitudes + 2 * hum.sigmas).max() > 0.1 * thd * level.gain * amplitude / 2:
                return True
    return False


def _decibels(metric: Metric, ratio: Ratio, at: Conditions, record: Record, power: int) -> Result:
    """A harmonic grows as a `power` of the amplitude, so the amplitude's own error counts too."""
    errors = record.info.stimulus.errors if record.info.stimulus else {}
    return metric.measured((ratio.quantity * Uncertain.relative(1.0, errors) ** power).decibels(), at, ratio.bound)


def _linear_range(records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
    at: Conditions = {"frequency": parameters.frequency, "thd": parameters.threshold}
    found = linear_range.trials(records, channel, parameters.harmonics)
    try:
        amplitude, bound = linear_range.linear_range(found, 10 ** (parameters.threshold / 20))
    except Unmeasurable as reason:
        yield LINEAR_RANGE.invalid(reason, at)
        return
    yield LINEAR_RANGE.measured(amplitude, at, bound)
    table = np.array(
        [(trial.amplitude.value, 20 * math.log10(max(trial.thd.value, trial.thd.noise))) for trial in found]
    )
    yield Curve("thd.sweep", {"amplitude": table[:, 0], "thd": table[:, 1]}, {"amplitude": "Vpp", "thd": "dB"}, at)


def _spectrum(record: Record, channel: str, frequency: float, amplitude: float, orders: list[int]) -> Iterator[Curve]:
    """The peak of each group of bins, so that a long record keeps its spurs in a short curve."""
    samples, rate = record.raw(channel), record.info.rate
    levels = 10 * np.log10(periodogram(samples - samples.mean()) * 6 / len(samples) / amplitude**2 + 1e-30)
    starts = np.arange(1, len(levels), math.ceil(len(levels) / 2000))
    columns = {"frequency": starts * rate / len(samples), "level": np.maximum.reduceat(levels, starts)}
    yield Curve("thd.spectrum", columns, {"frequency": "Hz", "level": "dB"})
    numbers = np.array([1, *orders], float)
    places = folded(numbers * frequency / rate)
    tops = [levels[max(round(place * len(samples)) - 1, 0) : round(place * len(samples)) + 2].max() for place in places]
    columns = {"frequency": places * rate, "level": np.array(tops), "order": numbers}
    yield Curve("thd.harmonics", columns, {"frequency": "Hz", "level": "dB", "order": ""})


PROCEDURE = Thd()
