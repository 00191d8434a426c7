"""Electrode-offset tolerance: the largest DC between the inputs at which a small tone keeps its gain."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.spec import BenchSpec
from instruments.waveforms import Sine
from instruments.wiring import Wiring
from procedures.analysis.tones import fit_tones
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular
from procedures.level import DIFFERENTIAL, FREQUENCY, NO_TONE, best_probe
from procedures.pacing import rounded, time_constant
from procedures.passband import measure_passband
from procedures.procedure import Procedure, Unsupported, option
from procedures.records import Record, Records, Step
from procedures.results import Caution, Curve, Finding, Metric, Result
from procedures.searching import bracket, on_working_channels
from procedures.session import Session, check_level

TOLERANCE = Metric("offset.tolerance", "V", "the fixture's largest offset, in both polarities, that keeps the gain")
GAIN_CHANGE = Metric("offset.gain_change", "%", "gain with this offset over gain with none, less one", ("dc",))

LARGEST_TONE = 5e-3  # a larger one would use up the range of a DC-coupled chip
STRIDE = 0.05  # volts, for each of which the chip gets --wait


@dataclass(frozen=True)
class Parameters:
    offsets: tuple[float, ...] | None = option(None, "V", "Where to report the change of gain", condition="dc")
    tolerance: float = option(0.05, "%", "The change of gain that ends the range", minimum=1e-3, maximum=0.9)
    wait: float = option(20.0, "s", "How long the chip may take to absorb each 50 mV", minimum=0.1, maximum=3600)


class Offset(Procedure[Parameters]):
    name = "offset"
    summary = "Electrode-offset tolerance, and the gain under an offset"
    parameters = Parameters
    metrics = (TOLERANCE, GAIN_CHANGE)

    def resolve(self, bench: Bench, parameters: Parameters) -> Parameters:
        return dataclasses.replace(parameters, offsets=parameters.offsets or ())

    def check(self, bench: Bench, parameters: Parameters) -> None:
        if not _taps(bench.spec):
            raise Unsupported(
                "offset needs an offset source in both polarities, within the board's maximum input. "
                "Add one under [[fixture.offsets]]."
            )
        for offset in parameters.offsets or ():
            check_level(bench.spec.board, LARGEST_TONE / 2, offset)

    def wirings(self, bench: Bench, parameters: Parameters) -> list[Wiring]:
        offsets = (0.0, *(sign * tap for tap in _taps(bench.spec) for sign in (1, -1)), *(parameters.offsets or ()))
        return [Wiring(drive="differential", offset=offset) for offset in offsets]

    def acquire(self, session: Session, parameters: Parameters) -> None:
        taps, named = _taps(session.bench.spec), parameters.offsets or ()
        with session.using(offset=0.0):
            walk = _Walk(session, parameters, min(measure_passband(session).amplitude, LARGEST_TONE))
            for sign in (1, -1):
                if session.wants(TOLERANCE.name):
                    walk.outwards([sign * tap for tap in taps])
                for offset in sorted(named, key=abs):
                    if sign * offset > 0 and offset not in walk.visited:
                        walk.to(offset)
                walk.to(0.0)

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        assert records.bench is not None
        changes = {r.step.wiring.offset: _gain_change(records, r, channel) for r in records.of("offset")}
        for offset in parameters.offsets or ():
            yield GAIN_CHANGE.measured(changes[offset], {"dc": offset})
        works = {offset: _keeps_gain(change, parameters) for offset, change in changes.items()}
        yield _tolerance(records.bench, works)
        if not works[0.0]:
            yield Caution("the gain did not return once the offset was gone; the chip is latched, or needs more --wait")
        elif (doubt := changes[0.0].expanded) > parameters.tolerance / 2:
            yield Caution(f"the gain is known only to {doubt:.1%}, which may end the range early; raise --tolerance")
        table = np.array(sorted((offset, change.value, change.expanded) for offset, change in changes.items())).T
        units = {"offset": "V", "gain change": "%", "uncertainty": "%"}
        yield Curve("offset.sweep", dict(zip(units, table, strict=True)), units)

    def expected_time(self, parameters: Parameters) -> float:
        return 30 + 4 * parameters.wait


class _Walk:
    """From offset to offset, staying at each until the gain is back or the time is up."""

    def __init__(self, session: Session, parameters: Parameters, amplitude: float) -> None:
        self._session, self._parameters = session, parameters
        tone = Sine(frequency=FREQUENCY, amplitude=amplitude)
        self._step = Step(purpose="offset", wiring=DIFFERENTIAL, stimulus=tone, duration=0.8, rate=500.0, settle=0.5)
        session.record(replace(self._step, purpose="no offset"))
        self.visited = [0.0]
        self._least_wait = rounded(8 * time_constant(session))

    def outwards(self, taps: list[float]) -> None:
        """Two taps at a time, and back one where a channel drops out. A servo is slow over a large step."""
        working = len(self._session.channels)
        for first in range(0, len(taps), 2):
            *skipped, tap = taps[first : first + 2]
            before, working = working, sum(self.to(tap))
            if skipped and working < before:
                self.to(skipped[0])
            if not working:
                return

    def to(self, offset: float) -> list[bool]:
        """Whether each working channel keeps its gain there."""
        session, wiring = self._session, Wiring(drive="differential", offset=offset)
        left = max(self._parameters.wait * max(abs(offset - self.visited[-1]) / STRIDE, 1.0), self._least_wait)
        self.visited.append(offset)
        step = replace(self._step, wiring=wiring, patience=0.0, repeat=len(self.visited))
        while True:
            record = session.record(step)
            kept = on_working_channels(session, partial(self._keeps, record))
            left -= step.settle + step.duration
            if all(kept) or left <= 0:
                return kept
            step = replace(step, settle=round(min(8 * step.settle, left), 1), tags={"left": left})

    def _keeps(self, record: Record, channel: str) -> bool:
        return _keeps_gain(_gain_change(self._session.records, record, channel), self._parameters)


def _taps(bench: BenchSpec) -> list[float]:
    """The sizes that the fixture has in both polarities, and that leave room for the tone."""
    values = {part.value for part in bench.fixture.offsets}
    return sorted(v for v in values if v > 0 and -v in values and 2 * v + LARGEST_TONE <= bench.board.max_input)


def _tone(records: Records, record: Record, channel: str) -> Uncertain:
    """A railed output is no fault here, but the very thing that is looked for."""

    def fit() -> Uncertain:
        info, probe, samples = record.info, best_probe(records, channel), record.raw(channel)
        if info.converter:
            samples = np.clip(samples, info.converter.low, info.converter.high)
        if samples.min() == samples.max():
            return Uncertain(0.0)
        found = fit_tones(samples, info.rate, [FREQUENCY], clock=probe.clock)
        size = Uncertain(float(found.amplitudes[0]), {f"noise: record @{info.name}": float(found.sigmas[0])})
        return size * Uncertain.relative(1.0, info.errors)

    return record.remember(("offset tone", channel), fit)


def _gain_change(records: Records, record: Record, channel: str) -> Uncertain:
    reference = _tone(records, records.of("no offset")[0], channel)
    if not reference.value > 8 * reference.noise:
        raise Unmeasurable(NO_TONE)
    return _tone(records, record, channel) / reference - 1


def _keeps_gain(change: Uncertain, parameters: Parameters) -> bool:
    return abs(change.value) + change.expanded <= parameters.tolerance


def _tolerance(bench: BenchSpec, works: dict[float, bool]) -> Result:
    sides = [bracket({abs(o): good for o, good in works.items() if sign * o > 0}) for sign in (1, -1)]
    largest = min(good or 0.0 for good, _ in sides)
    failures = [failed for _, failed in sides if failed is not None]
    if not largest and not failures:
        return TOLERANCE.invalid("no offset was tried in both polarities")
    if not works[0.0]:  # as slow on the way back, so a tap that failed may only have needed longer
        failures = []
        if not largest:
            return TOLERANCE.measured(Uncertain(0.0), bound="lower")
    size = largest or min(failures)
    share = max(part.tolerance for part in bench.fixture.offsets if math.isclose(abs(part.value), size))
    quantity = Uncertain.relative(size, {"fixture: offset source": rectangular(share)})
    return TOLERANCE.measured(quantity, bound="upper" if not largest else None if failures else "lower")


PROCEDURE = Offset()
