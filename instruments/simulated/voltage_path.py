"""The biopotential channel: input network, difference amplifier, high-pass, low-pass, output stage."""

import numpy as np

from instruments.simulated import baseline, output_stage
from instruments.simulated.chip import Blocks
from instruments.simulated.environment import Environment
from instruments.simulated.input_network import InputNetwork
from instruments.simulated.path import UNPOWERED, Path, Response
from instruments.simulated.signals import Real, Signal, highpass, lowpass

BUFFER_CAPACITANCE = 0.0  # the fixture's buffer is bootstrapped; what is left counts as stray


class VoltagePath(Path):
    def respond(self, environment: Environment, chip: Blocks, source: Signal) -> Response:
        if environment.fixture.bypass:
            return self._bypassed(environment, source)
        if not environment.supply:
            return UNPOWERED
        amplifier = chip.amplifier
        network = InputNetwork.of(environment, self.channel, amplifier.input_resistance, amplifier.input_capacitance)
        p, n = network.pins(self.memory, source)
        # The sign makes the amplifier's own error add to that of a series network on P: the worse case.
        leak = -(10 ** (-amplifier.cmrr / 20)) / 2 if amplifier.cmrr is not None else 0.0
        difference = p * (1 + leak) + n * (leak - 1) + Signal.constant(amplifier.input_offset)
        tracked, holds = baseline.track(self.memory, chip, difference)
        smoothing = lowpass(amplifier.lowpass, amplifier.lowpass_order, amplifier.lowpass_shape)
        output = self.memory.filter("lowpass", smoothing, difference + tracked * -1.0) * amplifier.gain
        chain = highpass(baseline.corner(chip)) * smoothing

        def noise(frequency: Real) -> Real:
            own = amplifier.noise_density**2 * (1 + amplifier.flicker_corner / frequency)
            at_input = own + network.noise(frequency, amplifier.current_noise)
            return np.asarray(at_input * np.abs(amplifier.gain * chain.at(frequency)) ** 2)

        def gain(frequency: float) -> complex:
            return amplifier.gain * complex(chain.at(frequency))

        return Response(
            signal=output,
            shape=output_stage.curve(amplifier),
            rails=output_stage.rails(amplifier),
            noise=noise,
            noise_key=(network, chip),
            hum=lambda f: gain(f) * (self.bench.hum + network.pickup(f, self.bench.hum_current)),
            drift=lambda f: gain(f) * self.bench.drift,
            holds=holds,
        )

    def _bypassed(self, environment: Environment, source: Signal) -> Response:
        network = InputNetwork.of(environment, self.channel, None, BUFFER_CAPACITANCE)
        return Response(
            signal=network.pins(self.memory, source)[0],
            noise=lambda frequency: network.noise(frequency, 0.0),
            noise_key=network,
            hum=lambda f: self.bench.hum + network.pickup(f, self.bench.hum_current),
        )
