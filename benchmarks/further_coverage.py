"""The coverage campaign, for the procedures beyond the core: random chips against circuit theory.

python -m benchmarks.further_coverage --seeds 100
"""

import argparse
import dataclasses
import math
import random
import tempfile

from benchmarks.coverage import Sample, summarize, table  # isort: skip

import numpy as np

from instruments.simulated.draws import Draws
from tests.support import chip_spec, measure
from tests.theory import Amplifier

PROCEDURES = ("psrr", "current_noise", "common_mode", "flatness", "lead_off", "impulse", "power", "linearity")


def random_chip(seed):
    """Its tables, and the true value of each metric. Every other chip has a converter and three channels."""
    draw = random.Random(f"further {seed}")

    def spread(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    amplifier = dataclasses.replace(Amplifier.random(seed), gain=spread(20, 100))
    current_noise, psrr, crosstalk = spread(5e-15, 100e-15), draw.uniform(50, 90), draw.uniform(-80, -40)
    span, current, dc_gain, stuck = spread(0.5, 1.8), spread(2e-6, 100e-6), spread(1, 4), spread(0.1, 2)
    dc_pole, bandwidth = amplifier.highpass * spread(1.5, 5), spread(1, 10)
    tables = amplifier.tables(
        common_mode={"range": span},
        power={"current": current},
        servo={"range": 0.3, "dc_gain": dc_gain, "dc_lowpass": dc_pole, "dc_noise_density": 3e-6},
        impedance={"current": 30e-9, "frequency": 1e3, "gain": 100, "bandwidth": bandwidth, "recovery_time": stuck},
        bench={"mains": 60.0 if seed % 4 < 2 else 50.0},
    )
    # The pulse is 3 mV, so the cubic is stated at a level where it leaves that alone.
    tables["amplifier"] |= {"current_noise": current_noise, "psrr": psrr, "hd3_at": 2.5 / amplifier.gain}
    if seed % 2:
        tables |= {"channels": 3, "converter": {"bits": 18, "span": 3.3, "rates": [500, 2000], "sinc_order": 1}}

    pole, time_constant = 2 * math.pi * amplifier.highpass, 1 / (2 * math.pi * bandwidth)
    shift = 3e-3 * -math.expm1(-0.1 * pole)
    s = 1j * np.geomspace(0.1, 4, 500)
    whole = s / (s + 1) + 1 / (1 + s) / (1 + s * amplifier.highpass / dc_pole)
    truths = {
        "psrr.ratio": psrr,
        "current_noise.density": current_noise,
        "common_mode.tolerance": span,
        "flatness.deviation": float(np.abs(20 * np.log10(np.abs(whole))).max()),
        "flatness.dc_gain": dc_gain,
        "lead_off.detection": time_constant * math.log(3 / 2.7),
        "lead_off.recovery": stuck + time_constant * math.log(3 / 0.0075),
        "impulse.displacement": shift,
        "impulse.slope": pole * shift,
        "power.current": current,
        "power.total": current * 3.3,
        "power.nef": 3.855e6 * amplifier.noise_rms() * math.sqrt(current / 1e-6 * 100 / 99.5) * 300 / 298.15,
        "linearity.inl": 10 ** (amplifier.hd3 / 20) / 2,
        "crosstalk.ratio": crosstalk,
    }
    return tables, truths


def one_bench(seed):
    tables, truths = random_chip(seed)
    with tempfile.TemporaryDirectory() as out:
        run = measure(tables, *PROCEDURES, seed=seed, out=out, amplitude=tables["amplifier"]["hd3_at"])
        results = run.results
        if seed % 2:
            # Only here, since elsewhere it would add to the gain.
            leaky = tables | {"amplifier": tables["amplifier"] | {"crosstalk": truths["crosstalk.ratio"]}}
            results += measure(leaky, "crosstalk", seed=seed, out=out).results
            tables["spread"] = {"amplifier": {"gain": 0.01}}
            results += measure(tables, "gain_match", seed=seed, out=out, channels="all").results[:2]
            gains = [chip_spec(tables).blocks({}, Draws(seed), name).amplifier.gain for name in "123"]
            truths["gain_match.error"] = gains[0] / np.median(gains) - 1
            truths["gain_match.spread"] = np.ptp(gains) / np.median(gains)
    return [Sample(seed, result, truths[result.metric]) for result in results if result.metric in truths]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100, help="how many benches")
    parser.add_argument("--misses", action="store_true", help="list each result that the truth lies outside")
    options = parser.parse_args()
    samples = [sample for seed in range(1, options.seeds + 1) for sample in one_bench(seed)]
    print(table(summarize(samples)))
    for sample in samples if options.misses else ():
        if not sample.covered:
            found = sample.result
            outcome = found.invalid or f"{found.bound or ''} {found.value:.5g} +- {found.uncertainty:.2g}"
            print(f"seed {sample.seed}: {found.metric}: {outcome}, truth {sample.truth:.5g}")


if __name__ == "__main__":
    main()
