"""Input-referred noise with the inputs shorted: its spectrum, its rms in a band, its white floor and 1/f corner."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.errors import UsageError
from instruments.wiring import SHORT, Network, Wiring
from procedures.analysis.spectrum import FEWEST_CYCLES, window_ranges
from procedures.analysis.uncertain import Uncertain, Unmeasurable
from procedures.level import DIFFERENTIAL
from procedures.noise_spectrum import InputNoise
from procedures.passband import measure_passband, passband
from procedures.procedure import Procedure, Unsupported, option
from procedures.records import Records, Step
from procedures.results import Caution, Conditions, Finding, Metric
from procedures.session import Session

RMS = Metric("noise.rms", "Vrms", "output noise in the band over the mid-band gain, mains lines apart", ("low", "high"))
DENSITY = Metric("noise.density", "V/rtHz", "output density over the gain at that frequency", ("frequency",))
FLOOR = Metric("noise.floor", "V/rtHz", "white density")
CORNER = Metric("noise.corner", "Hz", "where 1/f noise equals the floor")
PEAK_TO_PEAK = Metric("noise.peak_to_peak", "Vpp", "range of the output in the band in 10 s, mean of the windows")
MAINS = Metric("noise.mains", "Vrms", "mains lines in the band, where any stand out", ("low", "high"))

WINDOW = 10.0
OVERSAMPLING = 20.0
LONGEST_RECORD = 60.0  # a longer duration is taken in pieces, so that memory stays bounded


@dataclass(frozen=True)
class Parameters:
    low: float = option(0.5, "Hz", "Lower edge of the band", condition="low", minimum=1e-3, offline=True)
    high: float = option(100.0, "Hz", "Upper edge of the band", condition="high", minimum=1e-2, offline=True)
    frequencies: tuple[float, ...] | None = option(
        None,
        "Hz",
        "Where to report the density; by default 1, 10 and 100 Hz, if in the band",
        condition="frequency",
        minimum=1e-3,
        offline=True,
    )
    duration: float = option(60.0, "s", "Length of the record", minimum=0.1, maximum=86400.0)
    rs_common: Network = option(SHORT, "ohm", "In series with both inputs")

    def __post_init__(self) -> None:
        if self.low >= self.high:
            raise UsageError(f"The band's low edge ({self.low:g} Hz) must be under its high edge ({self.high:g} Hz).")

    @property
    def points(self) -> tuple[float, ...]:
        return self.frequencies or tuple(f for f in (1.0, 10.0, 100.0) if self.low <= f <= self.high)

    @property
    def span(self) -> tuple[float, float]:
        return min((self.low, *self.points)), max((self.high, *self.points))


class Noise(Procedure[Parameters]):
    name = "noise"
    summary = "Input-referred noise: density, band rms, floor, 1/f corner, peak to peak"
    parameters = Parameters
    metrics = (RMS, DENSITY, FLOOR, CORNER, PEAK_TO_PEAK, MAINS)
    needs = ()

    def resolve(self, bench: Bench, parameters: Parameters) -> Parameters:
        return dataclasses.replace(parameters, frequencies=parameters.points)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        low, high = parameters.span
        settings = [setting for mode in bench.spec.board.modes.values() for setting in mode.settings.values()]
        if bench.generator is None and not any(setting.gain for setting in settings):
            raise Unsupported("noise needs a [generator] to measure the gain, or a board mode that states its `gain`.")
        if parameters.duration * low < FEWEST_CYCLES:
            raise UsageError(
                f"{parameters.duration:g} s cannot resolve {low:g} Hz. "
                f"Give --duration {math.ceil(FEWEST_CYCLES / low)}s or more, or raise --low."
            )
        if high > bench.board.max_rate / 2:
            raise UsageError(f"{high:g} Hz is above half the highest rate, {bench.board.max_rate:g} S/s. Lower --high.")

    def wirings(self, bench: Bench, parameters: Parameters) -> list[Wiring]:
        return [Wiring(common=parameters.rs_common), *([DIFFERENTIAL] if bench.generator else [])]

    def acquire(self, session: Session, parameters: Parameters) -> None:
        low, high = parameters.span
        settle = 0.5
        if session.bench.generator:
            measure_passband(session)
            settle = _settling_wait(session)
        step = Step(
            purpose="glance", wiring=Wiring(common=parameters.rs_common), duration=0.2, rate=OVERSAMPLING * high
        )
        glance = session.record(replace(step, settle=settle))
        peak = max(1.5 * float(np.abs(glance.raw(channel)).max()) + 0.02 for channel in session.channels)
        pieces = math.ceil(parameters.duration / max(LONGEST_RECORD, 30 / low) - 1e-9)
        step = replace(step, purpose="noise", duration=parameters.duration / pieces, peak=min(peak, 1e3))
        for piece in range(pieces):
            session.record(replace(step, repeat=piece))
        if _floor_is_hidden(session, parameters) and session.bench.board.max_rate > 4 * step.rate:
            session.record(replace(step, purpose="wide", duration=2.0, rate=min(20 * step.rate, 40e3)))

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        noise = InputNoise(records, channel, *parameters.span)
        band: Conditions = {"low": parameters.low, "high": parameters.high}
        rms = noise.rms(parameters.low, parameters.high)
        yield RMS.measured(rms.quantity, band, rms.bound)
        if rms.bound:
            yield Caution("the digitizer's own noise hides the chip's; use a higher gain or a quieter digitizer")
        for frequency in parameters.points:
            density = noise.density(frequency)
            yield DENSITY.measured(density.quantity, {"frequency": frequency}, density.bound)
        floor, corner = noise.floor(), noise.corner()
        yield FLOOR.measured(floor.quantity, bound=floor.bound)
        yield CORNER.measured(corner.quantity, bound=corner.bound) if corner else CORNER.invalid("no noise is resolved")

        ranges = np.concatenate(
            [
                window_ranges(record.samples(channel), record.info.rate, parameters.low, parameters.high, WINDOW)
                for record in records.of("noise")
            ]
        )
        if len(ranges):
            scatter = max(0.06 * ranges.mean(), ranges.std()) / math.sqrt(len(ranges))  # 6 %: Gaussian noise's own
            extent = Uncertain(float(ranges.mean()), {"noise: record": float(scatter)})
            yield PEAK_TO_PEAK.measured(extent * noise.scale, bound=rms.bound)
        else:
            yield PEAK_TO_PEAK.invalid(f"the record is shorter than {WINDOW:g} s")
        mains = noise.mains(parameters.low, parameters.high)
        yield MAINS.measured(mains.quantity, band, mains.bound)
        yield noise.curve()

    def expected_time(self, parameters: Parameters) -> float:
        return parameters.duration + 10


def _settling_wait(session: Session) -> float:
    """For the high-pass to forget the last tone."""
    for channel in session.channels:
        with contextlib.suppress(Unmeasurable):
            corner = passband(session.records, channel).highpass()
            return 0.5 if corner.is_bound else float(f"{min(7 / (2 * math.pi * corner.frequency.value), 60):.2g}")
    return 0.5


def _floor_is_hidden(session: Session, parameters: Parameters) -> bool:
    """Under 1/f noise, so that it takes a faster record to see it."""
    with contextlib.suppress(Unmeasurable):
        corner = InputNoise(session.records, session.channels[0], *parameters.span).corner()
        return corner is not None and corner.quantity.value > parameters.high
    return False


PROCEDURE = Noise()
