"""The current input: compensation DAC, transimpedance stage, and the subtraction of ambient light."""

import math

import numpy as np

from instruments.simulated import output_stage
from instruments.simulated.blocks import Blocks, Compensation, Transimpedance
from instruments.simulated.environment import Environment
from instruments.simulated.path import BOLTZMANN, Response
from instruments.simulated.signals import Memory, Real, Signal, lowpass

CELSIUS_ZERO = 273.15


class CurrentInput:
    """It holds the DAC's code from one event to the next."""

    def __init__(self) -> None:
        self._cancelled = 0.0
        self._search_ends: float | None = None

    def respond(self, memory: Memory, environment: Environment, chip: Blocks, channel: str, now: float) -> Response:
        stage = chip.transimpedance
        assert stage is not None
        rail = (chip.amplifier.output_swing or environment.supply) / 2
        current = _input_current(environment, stage, channel)
        holds = self._compensate(chip.compensation, current, rail / stage.resistance, now)
        ideal = np.array([(current - self._cancelled) * stage.resistance])
        level = float(np.clip(output_stage.compressed(rail, stage.compression)(ideal), -rail, rail)[0])
        samples = 1
        if chip.ambient and chip.ambient.enabled:  # a steady current is in both samples, and each has its own noise
            level, samples = level * chip.ambient.mismatch, 2
        smoothing, rest = lowpass(stage.bandwidth), chip.amplifier.output_offset
        thermal = 4 * BOLTZMANN * (environment.temperature + CELSIUS_ZERO) / stage.resistance

        def noise(frequency: Real) -> Real:
            density = thermal + stage.noise_density**2 * (1 + stage.flicker_corner / frequency)
            return np.asarray(samples * density * np.abs(stage.resistance * smoothing.at(frequency)) ** 2)

        return Response(
            signal=memory.filter("transimpedance", smoothing, Signal.constant(level + rest)),
            rails=(rest - rail, rest + rail),
            noise=noise,
            noise_key=(stage, samples, thermal),
            holds=holds,
        )

    def _compensate(self, dac: Compensation | None, current: float, window: float, now: float) -> float:
        """Returns the time until the search ends."""
        if dac is None or not dac.enabled:
            self._cancelled, self._search_ends = 0.0, None
        elif self._search_ends is None and abs(current - self._cancelled) > window:
            self._search_ends = now + dac.search_time
        if dac is None or self._search_ends is None:
            return math.inf
        if now < self._search_ends - 1e-6:
            return self._search_ends - now
        step = dac.range / (2**dac.bits - 1)
        self._cancelled, self._search_ends = min(max(round(current / step) * step, 0.0), dac.range), None
        return math.inf


def _input_current(environment: Environment, stage: Transimpedance, channel: str) -> float:
    fixture = environment.fixture
    if fixture.only_channel not in (None, channel):
        return stage.leakage
    if fixture.drive == "load" and fixture.load and fixture.load.resistance:
        return stage.leakage + stage.bias / fixture.load.resistance
    return stage.leakage + (environment.current if fixture.drive == "current" else 0.0)
