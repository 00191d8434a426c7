"""A tone record's harmonics as the chip made them: the converter's droop undone, the source's own allowed for."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass

from msgspec.structs import replace

from instruments.waveforms import Sine
from procedures.analysis.harmonics import Distortion, measure_distortion
from procedures.analysis.uncertain import Uncertain, Unmeasurable
from procedures.level import DIFFERENTIAL, Level
from procedures.records import Record, Step
from procedures.results import Bound
from procedures.session import Session

WEAKEST_RESPONSE = 0.05  # of the converter; a harmonic further down its filter is lost


@dataclass(frozen=True)
class Ratio:
    """An amplitude over the fundamental's."""

    quantity: Uncertain
    bound: Bound | None

    @property
    def most(self) -> float:
        return self.quantity.value + self.quantity.expanded


def distortion(record: Record, channel: str, harmonics: int) -> Distortion:
    def fit() -> Distortion:
        info, raw = record.info, record.raw(channel)
        # Clipping is distortion here, not a fault; but an overload reading is no number.
        samples = raw if record.clipped(channel) and abs(raw).max() < math.inf else record.samples(channel)
        if info.stimulus is None:
            return measure_distortion(samples, info.rate, harmonics)
        assert isinstance(info.stimulus.waveform, Sine)
        frequency = info.stimulus.waveform.frequency
        found = measure_distortion(samples, info.rate, harmonics, frequency, info.clock + info.stimulus.clock + 1e-4)
        if info.converter is None:
            return found
        first = float(info.converter.response(found.frequency.value))
        passed = {n: float(info.converter.response(n * found.frequency.value)) / first for n in found.harmonics}
        ratios = {n: ratio / passed[n] for n, ratio in found.harmonics.items() if passed[n] > WEAKEST_RESPONSE}
        return dataclasses.replace(found, harmonics=ratios)

    return record.remember(("distortion", channel, harmonics), fit)


def source_ratio(record: Record) -> float:
    return 10 ** (record.info.stimulus.distortion / 20) if record.info.stimulus else 0.0


def net_of_source(ratio: Uncertain, source: float) -> Ratio:
    """The source's harmonics add at an unknown phase, so they are an uncertainty, or all that is seen."""
    if ratio.value < 3 * ratio.noise or ratio.value < 1.5 * source:
        return Ratio(Uncertain(ratio.ceiling().value + source), "upper")
    return Ratio(ratio.plus("instrument: source distortion", source / 2), None)


def tone(purpose: str, level: Level, frequency: float, amplitude: float, duration: float, harmonics: int) -> Step:
    return Step(
        purpose=purpose,
        wiring=DIFFERENTIAL,
        stimulus=Sine(frequency=frequency, amplitude=amplitude),
        duration=max(duration, 10 / frequency),
        rate=max(4 * harmonics * frequency, 500.0),
        settle=max(2 / frequency, 0.1),
        peak=level.peak * max(amplitude / level.amplitude, 1.0),
    )


def record_until_clear(
    session: Session, step: Step, harmonics: int, floor: float, share: float, longest: float
) -> Record:
    """Records again, for longer, if noise is more than `share` of the THD, or of `floor` where that is larger."""
    record = session.record(step)
    excess = max((t.noise / (share * max(t.value, floor)) for t in totals(session, record, harmonics)), default=0.0)
    duration = float(f"{min(step.duration * excess**2 * 1.2, longest):.2g}")
    return session.record(replace(step, duration=duration)) if duration > 1.5 * step.duration else record


def totals(session: Session, record: Record, harmonics: int) -> list[Uncertain]:
    """The THD of each channel that gives one."""
    found = []
    for channel in session.channels:
        with contextlib.suppress(Unmeasurable):
            found.append(distortion(record, channel, harmonics).total)
    return found
