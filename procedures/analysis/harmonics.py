"""Harmonic distortion of one tone, by fitting the fundamental and its harmonics together."""

import math
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real, fit_tones, folded, peak_position, periodogram
from procedures.analysis.uncertain import Uncertain, Unmeasurable

FEWEST_CYCLES = 3.0


@dataclass(frozen=True)
class Distortion:
    """Ratios are amplitudes over the fundamental's."""

    frequency: Uncertain
    amplitude: Uncertain  # peak
    harmonics: dict[int, Uncertain]  # by order; those that the record cannot tell apart are left out
    noise_and_distortion: Uncertain
    largest_spur: Uncertain
    residual: Real

    @property
    def total(self) -> Uncertain:
        """Root sum of squares, less the power that noise adds to each harmonic."""
        ratios = list(self.harmonics.values())
        if not ratios:
            raise Unmeasurable("every harmonic aliases onto the fundamental or onto DC; choose another frequency")
        power = sum(ratio.value**2 - 2 * ratio.noise**2 for ratio in ratios)
        spread = 2 * math.sqrt(sum(r.noise**2 * max(r.value**2 - r.noise**2, r.noise**2) for r in ratios))
        return Uncertain(math.sqrt(max(power, 0.0)), {"noise: record": spread / 2 / math.sqrt(max(power, spread))})


def find_fundamental(samples: Real, rate: float) -> float:
    line = np.linspace(-1, 1, len(samples))
    power = periodogram(samples - samples.mean() - line * (line @ samples) / (line @ line))
    index = 2 + int(np.argmax(power[2:]))
    neighbourhood = power[max(index - 40, 1) : index + 40]
    if not power[index] > 100 * np.median(neighbourhood):
        raise Unmeasurable("the record holds no tone; is the generator connected and on?")
    return peak_position(power, index) * rate / len(samples)


def measure_distortion(
    samples: Real, rate: float, harmonics: int = 5, frequency: float | None = None, tolerance: float = 0.03
) -> Distortion:
    """`frequency`, if given, is that of the fundamental within the relative `tolerance`."""
    count = len(samples)
    if count < 32:
        raise Unmeasurable(f"{count} samples are too few to fit; record for longer")
    if frequency is None:
        frequency = find_fundamental(samples, rate)
        tolerance = 0.1 * rate / count / frequency / harmonics
    else:
        frequency *= fit_tones(samples, rate, [frequency], clock_tolerance=tolerance).clock
        tolerance = 0.05 * rate / count / frequency / harmonics
    cycles = frequency * count / rate
    if cycles < FEWEST_CYCLES:
        raise Unmeasurable(f"the record holds {cycles:.1f} cycles, and needs {FEWEST_CYCLES:.0f}; record for longer")
    orders = _distinct_orders(frequency / rate, count, harmonics)
    degree = int(min(max(cycles / 2, 2), 8))
    tones = [frequency * order for order in orders]
    fit = fit_tones(samples, rate, tones, clock_tolerance=tolerance, degree=degree, bounded=False)
    amplitude = float(fit.amplitudes[0])
    if not amplitude > 10 * fit.sigmas[0]:
        raise Unmeasurable("the tone is missing; is the generator connected and on, and the output off its rails?")

    ratios = {
        order: Uncertain(float(size) / amplitude, {f"noise: record @harmonic {order}": float(sigma) / amplitude})
        for order, size, sigma in zip(orders[1:], fit.amplitudes[1:], fit.sigmas[1:], strict=True)
    }
    rest = fit.residual + fit.foreign
    power = periodogram(rest)
    rest_power = float(rest @ rest) / (count - 2 * len(orders) - degree - 2) / (amplitude**2 / 2)
    # The variance of a power estimate, whatever its spectrum; a line in it only makes this err on the wide side.
    quiet = periodogram(fit.residual) if fit.lines else power
    rest_sigma = math.sqrt(float(quiet @ quiet) / 2) / len(quiet) / (amplitude**2 / 2)
    everything = sum((ratio**2 for ratio in ratios.values()), Uncertain(rest_power, {"noise: record": rest_sigma}))

    index = degree // 2 + 2 + int(np.argmax(power[degree // 2 + 2 :]))
    spur = math.sqrt(4 * power[index - 2 : index + 3].sum() / count) / amplitude
    other = Uncertain(spur, {"noise: record": math.sqrt(2 * float(np.median(power)) * 3 / count) / amplitude})
    return Distortion(
        frequency=Uncertain(frequency * fit.clock, {"noise: record": frequency * fit.clock_sigma}),
        amplitude=Uncertain(amplitude, {"noise: record @fundamental": float(fit.sigmas[0])}),
        harmonics=ratios,
        noise_and_distortion=everything**0.5,
        largest_spur=max([other, *ratios.values()], key=lambda ratio: ratio.value),
        residual=fit.residual,
    )


def _distinct_orders(cycles_per_sample: float, count: int, harmonics: int) -> list[int]:
    """A harmonic that aliases onto DC, onto half the rate or onto a lower one cannot be fitted by itself."""
    positions = folded(cycles_per_sample * np.arange(1.0, harmonics + 1)) * count
    return [
        index + 1
        for index, position in enumerate(positions)
        if index == 0 or (2 < position < count / 2 - 0.5 and np.abs(positions[:index] - position).min() > 0.5)
    ]
