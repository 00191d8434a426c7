"""Common-mode rejection over frequency, with a mismatch of source impedance.

Drive the inputs differentially, then both together with Rs in series with one, and divide the two gains.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from instruments.bench import Bench
from instruments.waveforms import Sine
from instruments.wiring import SHORT, FixtureSpec, Network, Wiring
from procedures import transfer
from procedures.analysis.uncertain import Uncertain, Unmeasurable, mean, propagate
from procedures.level import DIFFERENTIAL, NO_TONE, Level, find_level
from procedures.networks import network_conditions, series_values
from procedures.procedure import Procedure, option
from procedures.records import Records
from procedures.results import Finding, Metric, Result
from procedures.session import Session, check_level

RATIO = Metric("cmrr.ratio", "dB", "differential gain over common-mode gain", ("frequency", "rs", "cs"))
DEFAULT_AMPLITUDE = 0.6
DEFAULT_RS = (SHORT, Network(resistance=51e3), Network(resistance=800e3))


@dataclass(frozen=True)
class Parameters:
    frequencies: tuple[float, ...] = option(
        (10.0, 50.0, 60.0), "Hz", "Test frequencies", condition="frequency", minimum=0.01
    )
    rs: tuple[Network, ...] | None = option(
        None, "ohm", "In series with one input; by default 0, 51k and 800k, where the fixture has them", condition="rs"
    )
    rs_common: Network = option(SHORT, "ohm", "In series with both inputs")
    amplitude: float | None = option(None, "Vpp", "Common mode; lowered where the output would clip", minimum=1e-6)
    target: float = option(0.01, "%", "Record until noise adds no more uncertainty than this", minimum=1e-4)
    duration: float = option(20.0, "s", "The longest to record one point", minimum=1.0, maximum=3600.0)


class Cmrr(Procedure[Parameters]):
    name = "cmrr"
    summary = "Common-mode rejection over frequency and source mismatch"
    parameters = Parameters
    metrics = (RATIO,)

    def resolve(self, bench: Bench, parameters: Parameters) -> Parameters:
        present = [SHORT, *(part.value for part in bench.spec.fixture.series)]
        default = tuple(rs for rs in DEFAULT_RS if any(map(rs.same_as, present)))
        return dataclasses.replace(parameters, rs=parameters.rs or default)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        transfer.check_frequencies(bench, parameters.frequencies)
        check_level(bench.spec.board, (parameters.amplitude or 0.0) / 2)

    def wirings(self, bench: Bench, parameters: Parameters) -> list[Wiring]:
        return [DIFFERENTIAL, *(_common_mode(parameters, rs) for rs in parameters.rs or ())]

    def acquire(self, session: Session, parameters: Parameters) -> None:
        level = find_level(session)
        # The differential gain is taken wherever hum may push the common-mode tone, to save a rewiring.
        for frequency in parameters.frequencies:
            for tone in transfer.candidates(session.records, frequency):
                step = transfer.tone_step("differential", DIFFERENTIAL, tone, level.amplitude, level.peak)
                session.record(step)
        for rs in parameters.rs or ():
            for frequency in parameters.frequencies:
                wiring = _common_mode(parameters, rs)
                amplitude = _ranged_amplitude(session, level, wiring, frequency, parameters.amplitude)
                step = transfer.tone_step("common", wiring, frequency, amplitude, level.peak)
                transfer.measure(session, step, parameters.target / 2, parameters.duration)

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        for rs in parameters.rs or ():
            for frequency in parameters.frequencies:
                yield _ratio(records, channel, frequency, rs)

    def expected_time(self, parameters: Parameters) -> float:
        return 3 + len(parameters.frequencies) * (2 + parameters.duration + 3 * len(parameters.rs or ()))


def _common_mode(parameters: Parameters, rs: Network) -> Wiring:
    return Wiring(drive="common", series=rs, common=parameters.rs_common)


def _ranged_amplitude(session: Session, level: Level, wiring: Wiring, frequency: float, asked: float | None) -> float:
    """A level that suits 100 dB saturates a 40 dB pair, so a small tone goes first to show the residue."""
    wanted = min(asked or DEFAULT_AMPLITUDE, asked or session.largest_amplitude)
    small = min(level.amplitude, wanted)
    tone = transfer.candidates(session.records, frequency)[-1]
    step = transfer.tone_step("ranging", wiring, tone, small, level.peak)
    for _ in range(3):
        step = replace(step, duration=max(3 / tone, 0.25), stimulus=Sine(frequency=tone, amplitude=small))
        gain = transfer.largest_gain(session, session.record(step))
        fitting = float(f"{level.amplitude * level.gain / gain.ceiling().value:.2g}") if gain else small
        if fitting >= wanted or gain is None or gain.value > transfer.RESOLVED * gain.noise:
            break
        small = fitting
    return max(min(fitting, wanted), session.smallest_amplitude)


def _ratio(records: Records, channel: str, frequency: float, rs: Network) -> Result:
    at = {"frequency": frequency} | network_conditions("rs", rs)
    try:
        sides = transfer.transfers(records, "common", channel, point=frequency, series=str(rs))
        references = [transfer.transfer(records, "differential", channel, side.frequency) for side in sides]
        if not all(reference.resolved for reference in references):
            raise Unmeasurable(NO_TONE)
    except Unmeasurable as reason:
        return RATIO.invalid(reason, at)
    differential = mean([reference.gain for reference in references])
    common = transfer.Transfer(frequency, mean([side.gain for side in sides]))
    if not common.resolved:
        return RATIO.measured((differential / common.gain.ceiling()).decibels(), at, "lower")
    residue = common.gain / differential
    assert records.bench is not None
    return RATIO.measured(-_with_fixture_errors(residue, records.bench.fixture, frequency, rs).decibels(), at)


def _with_fixture_errors(residue: Uncertain, fixture: FixtureSpec, frequency: float, rs: Network) -> Uncertain:
    if rs != SHORT:
        # At worst the whole residue is the divider's, and so follows the network's impedance.
        omega = 2 * math.pi * frequency
        impedance = propagate(lambda r, c: r / math.hypot(1, omega * r * c), *series_values(fixture, rs))
        residue = residue * (impedance / impedance.value)
        residue = residue.plus("fixture: stray capacitance", omega * impedance.value * fixture.stray_capacitance / 1.7)
    # The differential drive is single-ended, so half of it is common mode.
    return residue.plus("model: single-ended drive", residue.value**2 / 4 * (rs == SHORT))


PROCEDURE = Cmrr()
