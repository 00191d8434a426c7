"""Circuit theory for a plain chip file, written without any of labbench's code."""

import math
import random
from dataclasses import asdict, dataclass

import numpy as np
from scipy import integrate, optimize


@dataclass(frozen=True)
class Amplifier:
    gain: float = 200.0
    highpass: float = 0.3
    lowpass: float = 400.0
    input_resistance: float = 2e9
    input_capacitance: float = 12e-12
    cmrr: float = 96.0
    noise_density: float = 55e-9
    flicker_corner: float = 3.0
    hd3: float = -50.0
    hd3_at: float = 5e-3

    @staticmethod
    def random(seed):
        draw = random.Random(seed)

        def spread(low, high):
            return math.exp(draw.uniform(math.log(low), math.log(high)))

        gain = spread(20, 1000)
        return Amplifier(
            gain=gain,
            highpass=spread(0.05, 1),
            lowpass=spread(150, 2000),
            input_resistance=spread(100e6, 10e9),
            input_capacitance=spread(2e-12, 50e-12),
            cmrr=draw.uniform(60, 110),
            noise_density=spread(30e-9, 300e-9),
            flicker_corner=spread(0.5, 20),
            hd3=draw.uniform(-55, -40),
            hd3_at=float(f"{min(spread(2e-3, 20e-3), 2.5 / gain):.2g}"),
        )

    def tables(self, **more):
        """Of its chip file."""
        return {"amplifier": asdict(self) | {"output_swing": 3.0}} | more

    def response(self, f):
        return self.gain / (1 + self.highpass / (1j * f)) / (1 + 1j * f / self.lowpass)

    def impedance(self, f):
        return 1 / (1 / self.input_resistance + 2j * math.pi * f * self.input_capacitance)

    def rejection(self, f, rs=0.0, cs=0.0):
        """dB. The amplifier's own error has the sign that adds to the divider's."""
        series = rs / (1 + 2j * math.pi * f * rs * cs)
        divided = self.impedance(f) / (self.impedance(f) + series)
        return -20 * math.log10(abs(divided - 1 - 10 ** (-self.cmrr / 20) * (divided + 1) / 2))

    def density(self, f):
        return self.noise_density * math.sqrt(1 + self.flicker_corner / f)

    def noise_rms(self, low=0.5, high=100.0):
        power, _ = integrate.quad(lambda f: (self.density(f) * abs(self.response(f)) / self.gain * 1e9) ** 2, low, high)
        return math.sqrt(power) * 1e-9

    def third_harmonic(self, amplitude, f=10.0):
        """dB, of x - a x^3 after the filters."""
        stated = 10 ** (self.hd3 / 20)
        quarter = stated / (1 + 3 * stated) * (amplitude / self.hd3_at * abs(self.response(f)) / self.gain) ** 2
        return 20 * math.log10(quarter / (1 - 3 * quarter))

    def linear_range(self, thd=-60.0, f=10.0):
        return optimize.brentq(lambda a: self.third_harmonic(a, f) - thd, self.hd3_at / 100, 1.5 * self.hd3_at)

    def settling_time(self, band=0.01):
        slow, fast = 2 * math.pi * self.highpass, 2 * math.pi * self.lowpass
        return np.log(fast / (fast - slow) / band) / slow
