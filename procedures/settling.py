"""Settling after a step at the input, and after power-up with an electrode offset."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from instruments.bench import Bench
from instruments.errors import UsageError
from instruments.waveforms import Dc
from instruments.wiring import Wiring
from procedures.analysis.response import Response
from procedures.analysis.step_response import Edge, Settling, find_edge, measure_settling
from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular
from procedures.level import DIFFERENTIAL
from procedures.passband import measure_passband, passband
from procedures.procedure import Band, Procedure, Unsupported, option
from procedures.records import Event, Record, Records, Step
from procedures.results import Caution, Conditions, Curve, Finding, Metric
from procedures.rig import FAST_SETTLING
from procedures.session import Session, check_level

TIME = Metric("settling.time", "s", "from the step until the output last leaves the band", ("step",))
STARTUP = Metric("settling.startup", "s", "from power-up until the output last leaves the band")

LEAD = 0.1  # the share of a record ahead of the step
SAMPLES = 20_000
SHORTEST = 0.1


@dataclass(frozen=True)
class Parameters:
    step: float = option(1e-3, "V", "At the input, of either polarity", condition="step")
    band: Band = option(
        Band(value=0.01, relative=True),
        "V",
        "A share of step x gain, or input-referred volts",
        minimum=1e-9,
        offline=True,
    )
    startup_offset: float = option(0.1, "V", "Electrode offset during power-up, if the fixture has it")
    duration: float = option(300.0, "s", "The longest to wait for settling", minimum=0.1, maximum=7200.0)


class StepSettling(Procedure[Parameters]):
    name = "settling"
    summary = "Settling after a step and after power-up, with fast settling on and off"
    parameters = Parameters
    metrics = (TIME, STARTUP)
    compared_modes = (FAST_SETTLING,)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        if bench.generator and not bench.generator.range.has_dc:
            raise Unsupported("settling needs a generator that can step a DC level.")
        if not parameters.step:
            raise UsageError("A step of zero shows nothing. Give --step a size, such as 1mV.")
        check_level(bench.spec.board, abs(parameters.step))

    def acquire(self, session: Session, parameters: Parameters) -> None:
        board = session.bench.spec.board
        # Fast settling moves the high-pass into the band, so the gain is taken without it.
        with session.using(modes={FAST_SETTLING: "off"} if FAST_SETTLING in board.modes else {}):
            measure_passband(session)
        time_constant = _time_constant(session)
        wait = float(f"{min(7 * time_constant, 120.0):.2g}")

        def stepped(duration: float) -> Step:
            event = Event(time=LEAD * duration, stimulus=Dc(level=parameters.step))
            return Step(
                purpose="step",
                wiring=DIFFERENTIAL,
                stimulus=Dc(level=0.0),
                events=(event,),
                settle=wait,
                duration=duration,
                rate=SAMPLES / duration,
            )

        first = min(max(14 * time_constant, 1.0), parameters.duration)
        _record_until_settled(session, parameters, stepped, first)
        if session.bench.supply is None or board.supply is None:
            return
        taps = [part.value for part in session.bench.spec.fixture.offsets if 2 * abs(part.value) <= board.max_input]
        offset = next((tap for tap in taps if math.isclose(tap, parameters.startup_offset) and time_constant), 0.0)

        def powered_up(duration: float) -> Step:
            return Step(
                purpose="startup",
                wiring=Wiring(offset=offset),
                powered=False,
                events=(Event(time=LEAD * duration, powered=True),),
                duration=duration,
                rate=SAMPLES / duration,
            )

        _record_until_settled(session, parameters, powered_up, min(1.7 * first, parameters.duration))

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        response = passband(records, channel)
        imported = records.bench is None
        for purpose, metric in (("step", TIME), ("startup", STARTUP)):
            if not records.of(purpose):
                continue
            record = records.of(purpose)[-1]
            at: Conditions = {"step": parameters.step} if metric is TIME and not imported else {}
            try:
                edge, band, settling = _settling(records, record, channel, parameters, response)
            except Unmeasurable as reason:
                yield metric.invalid(reason, at)
                continue
            if imported:
                at = {"step": edge.height / response.midband.value}
            time = settling.time.plus("instrument: sample clock", rectangular(record.info.clock) * settling.time.value)
            yield metric.measured(time, at, None if settling.settled else "lower")
            expected = abs(parameters.step) * response.midband.value
            if metric is TIME and not imported and abs(edge.height) < 0.5 * expected and settling.time.value > 0.1:
                yield Caution("the step clips the output, so this is its recovery from overload")
            yield _curve(purpose, record, channel, edge, settling, band, response.midband.value, at)

    def expected_time(self, parameters: Parameters) -> float:
        return 60.0


def _time_constant(session: Session) -> float:
    """Of the high-pass; zero for a DC-coupled chip."""
    for channel in session.channels:
        with contextlib.suppress(Unmeasurable):
            corner = passband(session.records, channel).highpass()
            return 0.0 if corner.is_bound else 1 / (2 * math.pi * corner.frequency.value)
    raise Unmeasurable("the gain could not be measured, so the band is unknown")


def _record_until_settled(
    session: Session, parameters: Parameters, step: Callable[[float], Step], duration: float
) -> None:
    """Longer if a channel has not settled; shorter and faster if all settled within a few samples."""
    lengthened = False
    for _ in range(8):
        record = session.record(step(float(f"{duration:.2g}")))
        outcomes = []
        for channel in session.channels:
            with contextlib.suppress(Unmeasurable):
                response = passband(session.records, channel)
                outcomes.append(_settling(session.records, record, channel, parameters, response)[2])
        slowest = max((outcome.time.value for outcome in outcomes), default=0.0)
        if not all(outcome.settled for outcome in outcomes) or (not outcomes and duration < 10):
            if duration >= parameters.duration:
                return
            duration, lengthened = min(3 * duration, parameters.duration), True
        elif outcomes and not lengthened and slowest * record.info.rate < 100 and duration > SHORTEST:
            if record.info.rate > 0.6 * session.bench.board.max_rate:
                return
            duration = max(10 * slowest, SHORTEST, min(duration / 2, SAMPLES / session.bench.board.max_rate))
        else:
            return


def _settling(
    records: Records, record: Record, channel: str, parameters: Parameters, response: Response
) -> tuple[Edge, float, Settling]:
    samples, edge = _edge(record, channel)
    if records.bench is None:
        size, rest = Uncertain(abs(edge.height)), None
    else:
        stepped = records.of("step")[-1]
        delivered = stepped.info.event_stimuli[0]
        assert delivered is not None
        size = Uncertain.relative(delivered.waveform.peak, delivered.errors) * response.midband
        rest = None if response.highpass().is_bound else _edge(stepped, channel)[1].before
    band = parameters.band.value * (size if parameters.band.relative else response.midband)
    settling = measure_settling(samples, record.info.rate, edge, band, rest)
    if settling.settled and np.ptp(samples[-len(samples) // 10 :]) == 0 and records.bench:
        raise Unmeasurable("the output ends at its rail; use a smaller step")
    if rest is None and records.bench and record.step.purpose == "step":
        reached = abs(settling.final - edge.before) / size.value
        if settling.settled and reached < 0.9:
            raise Unmeasurable(f"the output makes only {reached:.0%} of the step and stays there; it clips")
    return edge, band.value, settling


def _edge(record: Record, channel: str) -> tuple[Real, Edge]:
    samples, converter = record.raw(channel), record.info.converter
    if converter:  # an overload on the way is no harm: it is outside the band either way
        samples = np.clip(samples, converter.low, converter.high)
    if not np.isfinite(samples).all() or samples.min() == samples.max():
        record.samples(channel)
    quiet = 0.8 * record.step.events[0].time * record.info.rate if record.step.events else 0.02 * len(samples)
    return samples, find_edge(samples, round(quiet))


def _curve(
    purpose: str, record: Record, channel: str, edge: Edge, settling: Settling, band: float, gain: float, at: Conditions
) -> Curve:
    samples = np.concatenate((_edge(record, channel)[0][: edge.index], settling.smoothed))
    shown = max(round(2.5 * settling.time.value * record.info.rate), 20)
    first, last = max(edge.index - shown // 10, 0), min(edge.index + shown, len(samples))
    indices = np.union1d(
        np.linspace(first, last - 1, 1500).astype(int), np.arange(edge.index, min(edge.index + 50, last))
    )
    columns = {
        "time": (indices - edge.index) / record.info.rate,
        "deviation": (samples[indices] - settling.final) / gain,
        "band": np.full(len(indices), band / gain),
    }
    return Curve(f"settling.{purpose}", columns, {"time": "s", "deviation": "V", "band": "V"}, at)


PROCEDURE = StepSettling()
