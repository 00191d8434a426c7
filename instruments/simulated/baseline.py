"""The high-pass, with the two ways in which a real one recovers from a large step."""

import math

from instruments.simulated.chip import Blocks
from instruments.simulated.signals import RAMP_RATE, Memory, Rational, Signal

STAGE = "baseline"
SHORTEST_REGIME = 1e-3


def corner(chip: Blocks) -> float:
    return (chip.amplifier.highpass or 0.0) * (chip.servo.strength if chip.servo else 1.0)


def track(memory: Memory, chip: Blocks, signal: Signal) -> tuple[Signal, float]:
    """The baseline that the chip subtracts from `signal`, and for how long this regime holds.

    The regime follows the transient alone, as a slow loop sees the average of a tone.
    """
    rate = 2 * math.pi * corner(chip)
    if not rate:
        return Signal.constant(0.0), math.inf
    if chip.servo and abs(signal.dc) > chip.servo.range:
        signal += Signal.constant(math.copysign(chip.servo.range, signal.dc) - signal.dc)
    level = memory.level(STAGE)
    linear = memory.filter(STAGE, _lag(rate), signal)
    error = -float(linear.amplitudes[-1].real)

    if chip.servo and chip.amplifier.output_swing:
        clipped = chip.amplifier.output_swing / 2 / chip.amplifier.gain
        if abs(error) > 1.001 * clipped:
            slope = math.copysign(rate * clipped, error)
            ramp = memory.filter(STAGE, _lag(RAMP_RATE), Signal.constant(level + slope / RAMP_RATE))
            return ramp, max((abs(error) - clipped) / abs(slope), SHORTEST_REGIME)

    if clamp := chip.clamp:
        conducting = memory.level("clamp") > 0.5 and abs(error) > 1.001 * clamp.release
        if conducting or abs(error) > clamp.threshold:
            memory.set_level("clamp", 1.0)
            memory.filter("clamp", _lag(RAMP_RATE), Signal.constant(1.0))  # holds the flag across events
            holds = clamp.time_constant * math.log(abs(error) / clamp.release)
            return memory.filter(STAGE, _lag(1 / clamp.time_constant), signal), max(holds, SHORTEST_REGIME)
    return linear, math.inf


def _lag(rate: float) -> Rational:
    return Rational((rate,), (rate, 1.0))
