"""The impedance channel: a square current into the load, demodulated by squares in phase and in quadrature."""

import numpy as np

from instruments.simulated import output_stage
from instruments.simulated.chip import Blocks
from instruments.simulated.environment import Environment
from instruments.simulated.input_network import OPEN_LEAKAGE
from instruments.simulated.path import UNPOWERED, Path, Response
from instruments.simulated.signals import Rational, Signal, lowpass
from instruments.wiring import SHORT, Network

HARMONICS = np.arange(1.0, 4000.0, 2.0)


class ImpedancePath(Path):
    def respond(self, environment: Environment, chip: Blocks, source: Signal) -> Response:
        block, amplifier, fixture = chip.impedance, chip.amplifier, environment.fixture
        if not environment.supply or block is None:
            return UNPOWERED
        load = fixture.load if fixture.drive == "load" else None if fixture.drive == "open" else SHORT
        outside = Rational.of(Network(resistance=OPEN_LEAKAGE) if load is None else load)
        inside = Rational.shunt(amplifier.input_resistance, amplifier.input_capacitance + fixture.stray_capacitance)
        seen = (inside | (outside + Rational((block.series_resistance,)))).at(block.frequency * HARMONICS)
        seen = seen * np.exp(-1j * np.radians(block.phase_lag) * HARMONICS)
        part = seen.real if self.output == "i" else seen.imag * (-1) ** (HARMONICS // 2)
        level = block.gain * block.current * float(np.sum(8 / (np.pi * HARMONICS) ** 2 * part))
        low, high = (rail - amplifier.output_offset for rail in output_stage.rails(amplifier))
        smoothing = lowpass(block.bandwidth)
        return Response(
            signal=self.memory.filter("lowpass", smoothing, Signal.constant(min(max(level, 2 * low), 2 * high))),
            rails=(low, high),
            noise=lambda frequency: np.abs(block.gain * block.noise_density * smoothing.at(frequency)) ** 2,
            noise_key=block,
        )
