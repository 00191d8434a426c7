"""The gain from the generator to the output at one frequency, through any wiring: the base of gain, CMRR and Zin."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.errors import UsageError
from instruments.waveforms import Multisine, Sine
from instruments.wiring import Wiring
from procedures.analysis.tones import ToneFit, fit_tones
from procedures.analysis.uncertain import Uncertain, Unmeasurable, mean, weighted_sum
from procedures.level import CLIPPED, Probe, best_probe
from procedures.records import Record, Records, Step
from procedures.session import Session

SIDESTEP = 4.0  # hertz to each side of a tone that is near a mains line
SHORTEST = 1.0  # seconds
CYCLES = 3.0
RESOLVED = 4.0  # amplitude over its noise; anything weaker is only bounded
USABLE_BAND = 0.45  # of the highest sample rate


@dataclass(frozen=True)
class Transfer:
    frequency: float
    gain: Uncertain

    @property
    def resolved(self) -> bool:
        return self.gain.value > RESOLVED * self.gain.noise


def highest_frequency(bench: Bench) -> float:
    return min(USABLE_BAND * bench.board.max_rate, bench.generator.range.max_frequency if bench.generator else math.inf)


def check_frequencies(bench: Bench, frequencies: Sequence[float]) -> None:
    lowest = bench.generator.range.min_frequency if bench.generator else 0.0
    for frequency in frequencies:
        if not lowest <= frequency <= highest_frequency(bench):
            raise UsageError(
                f"{frequency:g} Hz is outside what this bench can drive and sample "
                f"({lowest:g} to {highest_frequency(bench):.4g} Hz). Choose a frequency within that."
            )


def tone_step(purpose: str, wiring: Wiring, frequency: float, amplitude: float, peak: float | None) -> Step:
    """The wait of one cycle leaves a transient that the fit's baseline can follow, whatever the high-pass."""
    return Step(
        purpose=purpose,
        wiring=wiring,
        stimulus=Sine(frequency=frequency, amplitude=amplitude),
        duration=max(CYCLES / frequency, min(SHORTEST, 2000 / frequency)),
        rate=max(10 * frequency, 500.0),
        settle=max(1 / frequency, 0.05),
        peak=peak,
        tags={"point": frequency, "series": str(wiring.series)},
    )


def measure(session: Session, step: Step, target: float = 0.005, longest: float = 20.0) -> list[float]:
    """Records `step` until noise is `target` of the tone, beside the mains if hum would matter.

    Returns the frequencies that it used.
    """
    assert isinstance(step.stimulus, Sine)
    sine, frequency = step.stimulus, step.stimulus.frequency
    steps = [step]
    if near_mains(session.records, frequency) and _hum_matters(session, step, target):
        tags = step.tags | {"aside": 1.0}
        sides = candidates(session.records, frequency)[1:]
        steps = [replace(step, stimulus=replace(sine, frequency=side), tags=tags) for side in sides]
    first = [session.record(one) for one in steps]
    noise = _relative_noise(session, first)
    if noise > target:
        total = min(step.duration * (noise / target) ** 2, longest / len(steps))
        if total > 1.3 * step.duration:
            for one in steps:
                session.record(
                    replace(one, duration=max(float(f"{total - step.duration:.2g}"), step.duration), repeat=1)
                )
    return [one.stimulus.frequency for one in steps if isinstance(one.stimulus, Sine)]


def transfers(records: Records, purpose: str, channel: str, **tags: float | str) -> list[Transfer]:
    """One for each frequency driven. Records taken beside the mains replace the one taken on it."""
    probe = best_probe(records, channel)
    chosen = records.of(purpose, **tags)
    if not chosen:
        raise Unmeasurable("this point was not recorded")
    sidestepped = {record.step.tags["point"] for record in chosen if "aside" in record.step.tags}
    gains: dict[float, list[Uncertain]] = {}
    for record in chosen:
        if "aside" in record.step.tags or record.step.tags.get("point") not in sidestepped:
            for frequency, gain in _gains(records, record, channel, probe).items():
                gains.setdefault(frequency, []).append(gain)
    return [Transfer(frequency, _combined(found)) for frequency, found in gains.items()]


def transfer(records: Records, purpose: str, channel: str, frequency: float, **tags: float | str) -> Transfer:
    """At the requested frequency: midway between the two sides, if it was stepped aside."""
    found = transfers(records, purpose, channel, point=frequency, **tags)
    return Transfer(frequency, mean([one.gain for one in found]))


def candidates(records: Records, frequency: float) -> tuple[float, ...]:
    """The frequencies that `measure` may use for this one."""
    return (frequency, frequency - SIDESTEP, frequency + SIDESTEP) if near_mains(records, frequency) else (frequency,)


def largest_gain(session: Session, record: Record) -> Uncertain | None:
    """Among the channels of one record, for ranging. None if no channel gives one."""
    gains = [gain for gains in _by_channel(session, [record]) for gain in gains]
    return max(gains, key=lambda gain: gain.ceiling().value, default=None)


def near_mains(records: Records, frequency: float) -> bool:
    return any(
        1 <= round(frequency / mains) <= 7 and abs(frequency - mains * round(frequency / mains)) < SIDESTEP / 2
        for mains in records.mains
    )


def _hum_matters(session: Session, step: Step, target: float) -> bool:
    direct = session.record(step)
    quiet = session.record(replace(step, purpose="hum", stimulus=None, tags=_hum_tags(direct)))
    for channel in session.channels:
        try:
            probe = best_probe(session.records, channel)
            hum = _fit(quiet, channel, probe, list(_tones(direct)))
            if hum.amplitudes[0] + 2 * hum.sigmas[0] > target * _fit(direct, channel, probe).amplitudes[0] / 2:
                return True
        except Unmeasurable:
            continue
    return False


def _hum_tags(record: Record) -> dict[str, float | str]:
    return record.step.tags | {"for": record.step.purpose}


def _relative_noise(session: Session, records: list[Record]) -> float:
    """Of the noisiest channel that works."""
    means = map(mean, _by_channel(session, records))
    return max((gain.noise / max(gain.value, 1e-3 * gain.noise, 1e-300) for gain in means), default=0.0)


def _by_channel(session: Session, records: list[Record]) -> Iterator[list[Uncertain]]:
    for channel in session.channels:
        with contextlib.suppress(Unmeasurable):
            probe = best_probe(session.records, channel)
            yield [gain for record in records for gain in _gains(session.records, record, channel, probe).values()]


def _tones(record: Record) -> dict[float, float]:
    stimulus = record.info.stimulus
    assert stimulus is not None and isinstance(stimulus.waveform, Sine | Multisine)
    return stimulus.waveform.tones


def _fit(record: Record, channel: str, probe: Probe, frequencies: list[float] | None = None) -> ToneFit:
    """A weak tone cannot give its own frequency, so the clock comes from the strong probe."""
    tones = frequencies or list(_tones(record))
    if len(tones) == 1 and 3 * tones[0] < USABLE_BAND * record.info.rate:
        tones = [tones[0], 3 * tones[0]]

    def fit() -> ToneFit:
        if record.clipped(channel):
            raise Unmeasurable("the output clips; lower the amplitude")
        samples, rate = record.samples(channel), record.info.rate
        doubt = 4 * probe.clock_sigma + 1e-6
        found = fit_tones(samples, rate, tones, clock=probe.clock)
        slip = doubt * max(tones) * record.duration  # cycles
        if frequencies is None and slip > 0.01 and (found.amplitudes[0] > 30 * found.sigmas[0] or slip > 0.3):
            return fit_tones(samples, rate, tones, clock=probe.clock, clock_tolerance=doubt)
        return found

    return record.remember(("tones", channel, tuple(tones), probe.clock), fit)


def _gains(records: Records, record: Record, channel: str, probe: Probe) -> dict[float, Uncertain]:
    info, tones, fit = record.info, _tones(record), _fit(record, channel, probe)
    assert info.stimulus is not None
    third = fit.amplitudes[-1] if len(fit.amplitudes) > len(tones) else 0.0
    if third > max(2 * CLIPPED * fit.amplitudes[0], 8 * fit.sigmas[-1]) and 2 * fit.amplitudes[0] > probe.output:
        raise Unmeasurable("the output clips; lower the amplitude")
    compression = 3 * probe.third * float(np.sum((2 * fit.amplitudes) ** 2)) / probe.output**2
    gains = {}
    for index, (frequency, amplitude) in enumerate(tones.items()):
        size, sigma = float(fit.amplitudes[index]), float(fit.sigmas[index])
        # Noise adds to a magnitude, whatever its sign.
        output = Uncertain(math.sqrt(max(size**2 - sigma**2, 0.0)), {f"noise: record @{info.name} {index}": sigma})
        for quiet in records.of("hum", **_hum_tags(record))[:1]:  # none for a tone beside the mains
            hum = _fit(quiet, channel, probe, [frequency])
            output = output.plus(f"model: hum @{quiet.info.name}", float(hum.amplitudes[0]) / math.sqrt(2))
        scale = Uncertain.relative(1.0, {**info.errors, "model: compression": compression / 1.5})
        if converter := info.converter:
            scale = scale / float(converter.response(frequency * fit.clock))
            if converter.bandwidth:  # known only roughly
                scale = scale.plus(
                    "instrument: digitizer bandwidth", 0.2 / (1 + (converter.bandwidth / frequency) ** 2)
                )
        gains[frequency] = 2 * output * scale / Uncertain.relative(amplitude, info.stimulus.errors)
    return gains


def _combined(gains: list[Uncertain]) -> Uncertain:
    weights = np.array([1 / max(gain.noise, 1e-150) ** 2 for gain in gains])
    return weighted_sum(gains, weights / weights.sum())
