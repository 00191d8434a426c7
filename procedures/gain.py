"""Differential gain over frequency, the mid-band gain and the two corners."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from procedures import transfer
from procedures.analysis.uncertain import Unmeasurable
from procedures.level import DIFFERENTIAL, NO_TONE
from procedures.passband import PURPOSE, measure_passband, passband
from procedures.procedure import Procedure, option
from procedures.records import Records
from procedures.results import Caution, Conditions, Curve, Finding, Metric
from procedures.session import Session, check_level

MAGNITUDE = Metric("gain.magnitude", "V/V", "differential gain", ("frequency",))
RELATIVE = Metric("gain.relative", "V/V", "gain over that at the reference frequency", ("frequency", "reference"))
MIDBAND = Metric("gain.midband", "V/V", "pass-band gain")
HIGHPASS = Metric("gain.highpass", "Hz", "lower -3 dB corner")
LOWPASS = Metric("gain.lowpass", "Hz", "upper -3 dB corner")


@dataclass(frozen=True)
class Parameters:
    frequencies: tuple[float, ...] = option(
        (1.0, 10.0, 40.0), "Hz", "Where to report the gain", condition="frequency", minimum=1e-3
    )
    reference: float = option(10.0, "Hz", "What gain.relative refers to", condition="reference", minimum=1e-3)
    keep_droop: bool = option(False, "", "Leave an on-chip converter's droop in gain.magnitude and gain.relative")
    rate: float | None = option(None, "Hz", "Sample rate; with --keep-droop, the board's highest", minimum=1.0)
    amplitude: float | None = option(None, "Vpp", "At the input", minimum=1e-7)
    target: float = option(0.005, "%", "Record until noise adds no more uncertainty than this", minimum=1e-5)


class Gain(Procedure[Parameters]):
    name = "gain"
    summary = "Frequency response, mid-band gain and corners"
    parameters = Parameters
    metrics = (MAGNITUDE, RELATIVE, MIDBAND, HIGHPASS, LOWPASS)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        transfer.check_frequencies(bench, (*parameters.frequencies, parameters.reference))
        check_level(bench.spec.board, (parameters.amplitude or 0.0) / 2)

    def acquire(self, session: Session, parameters: Parameters) -> None:
        level = measure_passband(session)
        amplitude, peak = (parameters.amplitude, None) if parameters.amplitude else (level.amplitude, level.peak)
        rate = parameters.rate or (min(session.bench.board.max_rate, 20e3) if parameters.keep_droop else None)
        for frequency in dict.fromkeys((*parameters.frequencies, parameters.reference)):
            step = transfer.tone_step("gain", DIFFERENTIAL, frequency, amplitude, peak)
            step = replace(step, rate=rate or step.rate)
            transfer.measure(session, step, parameters.target / 2)

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        response = passband(records, channel)
        yield MIDBAND.measured(response.midband)
        highpass, lowpass = response.highpass(), response.lowpass()
        yield HIGHPASS.measured(highpass.frequency, bound="upper" if highpass.is_bound else None)
        yield LOWPASS.measured(lowpass.frequency, bound="lower" if lowpass.is_bound else None)
        if response.misfit > 0.01:
            yield Caution(f"the response departs by {response.misfit:.1%} from a high-pass and an all-pole low-pass")

        points = transfer.transfers(records, PURPOSE, channel)
        for frequency in parameters.frequencies:
            at: Conditions = {"frequency": frequency}
            try:
                point = _point(records, parameters, channel, frequency)
                reference = _point(records, parameters, channel, parameters.reference)
            except Unmeasurable as reason:
                yield MAGNITUDE.invalid(reason, at)
                continue
            points.append(point)
            if point.resolved and reference.resolved:
                yield RELATIVE.measured(point.gain / reference.gain, at | {"reference": parameters.reference})
            if point.resolved:
                yield MAGNITUDE.measured(point.gain, at)
            elif response.at(frequency).value > 20 * point.gain.noise:
                yield MAGNITUDE.invalid(NO_TONE, at)
            else:
                yield MAGNITUDE.measured(point.gain.ceiling(), at, "upper")

        table = np.array(sorted((p.frequency, p.gain.value, p.gain.expanded) for p in points if p.resolved)).T
        units = {"frequency": "Hz", "gain": "V/V", "uncertainty": "V/V"}
        yield Curve("gain.points", dict(zip(units, table, strict=True)), units)
        grid = np.geomspace(response.lowest, response.highest, 200)
        columns = {"frequency": grid, "gain": response.midband.value * response.shape(grid)}
        yield Curve("gain.fit", columns, {"frequency": "Hz", "gain": "V/V"})

    def expected_time(self, parameters: Parameters) -> float:
        return 30 + sum(max(4 / frequency, 1.1) for frequency in parameters.frequencies)


def _point(records: Records, parameters: Parameters, channel: str, frequency: float) -> transfer.Transfer:
    point = transfer.transfer(records, "gain", channel, frequency)
    converter = records.of("gain", point=frequency)[0].info.converter
    if parameters.keep_droop and converter and converter.on_chip:
        return transfer.Transfer(frequency, point.gain * float(converter.response(frequency)))
    return point


PROCEDURE = Gain()
