"""The impedance channel: a current into the load, demodulated in phase and in quadrature."""

import math

import numpy as np

from instruments.simulated import output_stage
from instruments.simulated.blocks import Blocks, ImpedanceBlock
from instruments.simulated.environment import Environment, Source
from instruments.simulated.input_network import OPEN_LEAKAGE
from instruments.simulated.path import UNPOWERED, Path, Response
from instruments.simulated.signals import Rational, Real, Signal, lowpass
from instruments.wiring import SHORT, Network

SQUARE_HARMONICS = np.arange(1.0, 4000.0, 2.0)
VISIBLE_HARMONICS = 25  # on the load; a meter's bandwidth leaves nothing of the rest


class ImpedancePath(Path):
    _overload = 0.0  # the level at which the amplifier last saturated, until it has recovered
    _recovers_at = math.inf

    def respond(self, environment: Environment, chip: Blocks, source: Signal) -> Response:
        block = chip.impedance
        if not environment.supply or block is None or not block.enabled:
            self._overload = 0.0
            return UNPOWERED
        sensed = block.gain * block.current * self._demodulated(block, _impedance(environment, chip, block))
        low, high = (rail - chip.amplifier.output_offset for rail in output_stage.rails(chip.amplifier))
        level = min(max(sensed + (block.offset if self.output == "i" else 0.0), 2 * low), 2 * high)
        holds = math.inf
        if not low <= level <= high:
            self._overload, self._recovers_at = level, math.inf
        elif self._overload:
            self._recovers_at = min(self._recovers_at, self.now + block.recovery_time)
            if self.now < self._recovers_at - 1e-6:
                level, holds = self._overload, self._recovers_at - self.now
            else:
                self._overload = 0.0
        smoothing = lowpass(block.bandwidth)

        def noise(frequency: Real) -> Real:
            density = (block.gain * block.noise_density) ** 2 + (sensed * block.source_flicker) ** 2 / frequency
            return np.asarray(density * np.abs(smoothing.at(frequency)) ** 2)

        return Response(
            signal=self.memory.filter("lowpass", smoothing, Signal.constant(level)),
            rails=(low, high),
            noise=noise,
            noise_key=(block, sensed * block.source_flicker),
            holds=holds,
        )

    def _demodulated(self, block: ImpedanceBlock, impedance: Rational) -> float:
        """In ohms. The demodulator multiplies by a square, so it takes in each harmonic of the current."""
        orders, amplitudes = _harmonics(block)
        frequencies = block.frequency * orders
        seen = (impedance.at(frequencies) - block.dummy_resistance) * lowpass(block.amplifier_bandwidth).at(frequencies)
        seen = seen * np.exp(-1j * np.radians(block.phase_lag) * orders)
        part = seen.real if self.output == "i" else seen.imag * (-1) ** (orders // 2)
        return float(np.sum(amplitudes * 2 / (np.pi * orders) * part))


def excitation(environment: Environment, chip: Blocks, now: float) -> Signal:
    """The voltage that the chip's current makes across the fixture's load."""
    block, fixture = chip.impedance, environment.fixture
    if not (environment.supply and block and block.enabled and fixture.drive == "load" and fixture.load):
        return Signal.constant(0.0)
    load = Rational.of(fixture.load)
    transfer = _impedance(environment, chip, block) * load.fed_through(Rational((block.series_resistance,)))
    orders, amplitudes = (values[:VISIBLE_HARMONICS] for values in _harmonics(block))
    frequencies = block.frequency * orders
    return Source(
        level=block.direct_current * float(transfer.at(0.0).real),
        frequencies=frequencies,
        phasors=-1j * block.current * amplitudes * transfer.at(frequencies),
    ).signal(now)[0]


def _harmonics(block: ImpedanceBlock) -> tuple[Real, Real]:
    """Their orders, and their amplitudes for a peak of one."""
    if block.waveform == "sine":
        return np.ones(1), np.ones(1)
    return SQUARE_HARMONICS, 4 / (np.pi * SQUARE_HARMONICS)


def _impedance(environment: Environment, chip: Blocks, block: ImpedanceBlock) -> Rational:
    """All that the current source drives."""
    amplifier, fixture = chip.amplifier, environment.fixture
    load = fixture.load if fixture.drive == "load" else None if fixture.drive in ("open", "current") else SHORT
    outside = Rational.of(Network(resistance=OPEN_LEAKAGE) if load is None else load)
    conductance = sum(1 / ohms for ohms in (amplifier.input_resistance, block.source_resistance) if ohms)
    capacitance = amplifier.input_capacitance * (1 - amplifier.cancellation) + fixture.stray_capacitance
    inside = Rational.shunt(1 / conductance if conductance else None, capacitance)
    return inside | (outside + Rational((block.series_resistance,)))
