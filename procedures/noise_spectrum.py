"""Refers noise records to the input: removes the mains, the digitizer's floor, its droop and what it aliases."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.roles import Converter
from procedures.analysis.response import Response
from procedures.analysis.spectrum import NoiseBand, fit_white_and_flicker, welch, without_mains
from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, rectangular
from procedures.passband import passband
from procedures.records import Record, Records
from procedures.results import Bound, Curve

ALIASES = np.arange(-12, 13)[:, None]
FLOOR_DOUBT = 0.3  # relative standard uncertainty of the digitizer's noise power
LARGEST_BACKGROUND = 0.5  # of the power; with more, the chip's share is only bounded
IDEAL = Converter(low=-math.inf, high=math.inf, on_chip=True)


@dataclass(frozen=True)
class Figure:
    quantity: Uncertain
    bound: Bound | None = None


class InputNoise:
    def __init__(self, records: Records, channel: str, low: float, high: float, purpose: str = "noise") -> None:
        taken = records.of(purpose)
        if not taken:
            raise Unmeasurable("there is no noise record")
        info = taken[0].info
        if high > info.rate / 2:
            raise Unmeasurable(f"{high:g} Hz is above half the rate of {info.rate:g} S/s; lower --high")
        self._low, self._high = low, high
        self._response = passband(records, channel)
        self._converter = info.converter or IDEAL
        self._clock = rectangular(info.clock)
        self.scale = Uncertain.relative(1.0, info.errors) / self._response.midband
        self._band, self._lines = _band(records, taken, channel, self._response, low, high)
        bands = [self._band]
        if wide := records.of("wide"):
            bands.append(_band(records, wide, channel, self._response, 4 * high, 0.1 * wide[0].info.rate)[0])
        self._white, self._flicker = fit_white_and_flicker(bands)
        self._hidden = self._is_hidden(self._band.used.astype(float))
        self._chip = max(self._white.value, 0) * self._band.white + max(self._flicker.value, 0) * self._band.flicker

    def rms(self, low: float, high: float) -> Figure:
        """What an on-chip converter's filter takes away is part of the chip; what a digitizer does is undone."""
        spectrum = self._band.spectrum
        weights = spectrum.coverage(low, high)
        if not self._converter.on_chip and self._chip.any():
            weights = (
                weights * self._model(spectrum.frequencies) * self._response.shape(_positive(spectrum.frequencies)) ** 2
            )
            weights = weights / self._chip
        power = self._power(weights)
        # A clock that is off moves the band's edges.
        edges = np.interp([low, high], spectrum.frequencies, self._chip) @ [-low, high]
        return self._root(power.quantity.plus("instrument: sample clock", self._clock * float(edges)), power.bound)

    def density(self, frequency: float) -> Figure:
        """The fitted shape, scaled to the spectrum within an octave to each side."""
        spectrum = self._band.spectrum
        highest = spectrum.frequencies[self._band.used][-1]
        weights = spectrum.coverage(max(frequency / 2, self._low), max(min(2 * frequency, highest), frequency))
        if not self._chip.any():
            return self._root(self._power(weights / weights.sum() / self._band.white).quantity, "upper")
        power = self._power(weights / weights.sum() * self._model(np.array([frequency])) / self._chip, smooth=True)
        measured_gain = self._response.at(frequency) / self._response.midband
        quantity = power.quantity.plus("instrument: sample clock", self._clock * power.quantity.value)
        return self._root(quantity * (measured_gain.value / measured_gain) ** 2, power.bound)

    def floor(self) -> Figure:
        background = float(np.median((self._band.background / self._band.white)[self._band.used]))
        white = self._white.plus("instrument: digitizer noise", FLOOR_DOUBT * background)
        if self._hidden or white.value < 4 * white.sigma:
            return self._root((white + background).ceiling(), "upper")
        return self._root(white.plus("instrument: sample clock", self._clock * white.value), None)

    def corner(self) -> Figure | None:
        white, flicker = self._white, self._flicker
        has_white, has_flicker = (part.value > 3 * part.sigma for part in (white, flicker))
        if self._hidden or not (has_white or has_flicker):
            return None
        if has_white and has_flicker:
            corner = flicker / white
            return Figure(corner.plus("instrument: sample clock", self._clock * corner.value))
        if has_white:
            return Figure(Uncertain((max(flicker.value, 0) + flicker.expanded) / white.value), "upper")
        return Figure(Uncertain(flicker.value / (max(white.value, 0) + white.expanded)), "lower")

    def mains(self, low: float, high: float) -> Figure:
        spectrum = self._band.spectrum
        lines = {frequency: power for frequency, power in self._lines.items() if low <= frequency <= high and power}
        floor = float(np.median(spectrum.density[self._band.used])) * spectrum.resolution
        if not lines:
            return self._root(
                Uncertain(1.5 * floor * (5 / math.sqrt(spectrum.averages) + 6 / spectrum.averages)), "upper"
            )
        power = sum(lines.values())
        sigma = math.sqrt((2 * power * floor + 7 * len(lines) * floor**2) / (spectrum.resolution * spectrum.seconds))
        return self._root(Uncertain(power, {"noise: record": sigma}), None)

    def curve(self) -> Curve:
        """Averaged over bins of equal width on a log axis, with the mains lines put back."""
        band, frequencies = self._band, self._band.spectrum.frequencies
        density = (band.spectrum.density - band.background).clip(0)
        for frequency, power in self._lines.items():
            density[round(frequency / frequencies[1])] += power / frequencies[1]
        used = np.flatnonzero(band.used)
        edges = np.unique(np.geomspace(used[0], used[-1] + 1, 400).round().astype(int))
        centres, means = (
            np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges)
            for values in (frequencies, density / band.white)
        )
        scale = self.scale.value
        columns = {
            "frequency": centres,
            "density": np.sqrt(means) * scale,
            "fit": np.sqrt(self._model(centres)) * scale,
        }
        return Curve("noise.spectrum", columns, {"frequency": "Hz", "density": "V/rtHz", "fit": "V/rtHz"})

    def _model(self, frequencies: Real) -> Real:
        return max(self._white.value, 0.0) + max(self._flicker.value, 0.0) / _positive(frequencies)

    def _is_hidden(self, weights: Real) -> bool:
        return bool(weights @ self._band.background > LARGEST_BACKGROUND * (weights @ self._band.spectrum.density))

    def _power(self, weights: Real, smooth: bool = False) -> Figure:
        band = self._band
        total = band.spectrum.weighted(weights, self._chip + band.background if smooth else None)
        background = float(weights @ band.background)
        if total.value < 0.2 * background:
            raise Unmeasurable("the record is quieter than the digitizer can be; is the channel dead?")
        if self._is_hidden(weights):
            return Figure(total.ceiling(), "upper")
        return Figure((total - background).plus("instrument: digitizer noise", FLOOR_DOUBT * background))

    def _root(self, power: Uncertain, bound: Bound | None) -> Figure:
        return Figure(power**0.5 * self.scale, bound)


def _positive(frequencies: Real) -> Real:
    return np.maximum(frequencies, 1e-6)


def _band(
    records: Records, taken: list[Record], channel: str, response: Response, low: float, high: float
) -> tuple[NoiseBand, dict[float, float]]:
    info = taken[0].info
    converter = info.converter or IDEAL
    spectrum = welch((record.samples(channel) for record in taken), info.rate, low, info.name)
    spectrum, lines = without_mains(spectrum, records.mains, info.clock)
    frequencies = _positive(spectrum.frequencies)

    # A digitizer has no anti-alias filter but its aperture, so each bin also holds its images.
    grid = np.union1d(
        np.geomspace(frequencies[1], frequencies[-1], 200), np.linspace(frequencies[1], frequencies[-1], 50)
    )
    images = _positive(
        np.abs(grid + info.rate * (ALIASES if converter.aperture and not converter.on_chip else np.zeros((1, 1))))
    )
    passed = (response.shape(images) * converter.response(images)) ** 2
    white = np.exp(np.interp(np.log(frequencies), np.log(grid), np.log(passed.sum(axis=0) + 1e-30)))
    flicker = np.exp(np.interp(np.log(frequencies), np.log(grid), np.log((passed / images).sum(axis=0) + 1e-30)))

    # Past the band the spectrum still helps the fit, as long as the gain has not dropped far.
    beyond = (frequencies <= min(2 * high, 0.25 * info.rate)) & (white > 0.4)
    used = (frequencies >= low - spectrum.resolution / 2) & ((frequencies <= high) | beyond)
    used[[0, -1]] = False
    background = np.full(len(frequencies), converter.noise_density**2)
    return NoiseBand(spectrum, used, white, flicker, background), lines
