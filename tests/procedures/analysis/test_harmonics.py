import math

import numpy as np
import pytest
from pytest import approx

from procedures.analysis.harmonics import measure_distortion
from procedures.analysis.uncertain import Unmeasurable

RATE = 1000.0


def distorted(frequency, levels, count=4096, noise=1e-8, seed=1):
    """A tone of unit peak with harmonics at these dBc, from the second on, and its times."""
    random, t = np.random.default_rng(seed), np.arange(count) / RATE
    sizes = enumerate([1.0, *(10 ** (level / 20) for level in levels)], 1)
    tones = sum(size * np.cos(2 * np.pi * order * frequency * t + random.uniform(0, 7)) for order, size in sizes)
    return tones + random.normal(0, noise, count), t


def total(levels):
    return 10 * math.log10(sum(10 ** (level / 10) for level in levels))


def hum(frequency):
    return lambda t: 1e-3 * np.sin(2 * np.pi * frequency * t + 0.4)


USUAL, FAINT = (-72, -66, -85, -80), (-104, -102.5, -120, -115)
HARD_CASES = {
    "5.3 cycles": (5.3 / 4.096, USUAL, np.zeros_like),
    "-100 dB off-bin": (37.5 / 4.096, FAINT, np.zeros_like),
    "ramp": (13.1, USUAL, lambda t: 0.5 * t),
    "decay larger than the tone": (13.1, FAINT, lambda t: 5 * np.exp(-t / 0.3)),
    "wander": (13.1, FAINT, lambda t: 0.3 * np.sin(2 * np.pi * 0.9 * t)),
    "5.3 cycles on a decay": (5.3 / 4.096, USUAL, lambda t: 0.3 * np.exp(-t / 2)),
    "aliased": (310.7, USUAL, np.zeros_like),
    "hum": (13.1, FAINT, hum(50.0)),
    "hum 2 bins from a harmonic": (10.1, FAINT, hum(50.02)),
    "hum half a bin from a harmonic": (10.02, USUAL, hum(49.97)),
    "hum a quarter bin from a harmonic": (20.0, USUAL, hum(60.06)),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_thd_is_within_a_tenth_of_a_decibel(case):
    frequency, levels, nuisance = HARD_CASES[case]
    samples, t = distorted(frequency, levels)
    found = measure_distortion(samples + nuisance(t), RATE)
    assert found.total.decibels().value == approx(total(levels), abs=0.1)
    assert found.frequency.value == approx(frequency, rel=1e-5)
    assert found.mains_share == 0


def test_hum_right_on_a_harmonic_is_flagged():
    samples, t = distorted(10.0, USUAL)
    found = measure_distortion(samples + hum(50.0)(t), RATE)
    assert found.on_mains == {5} and found.mains_share > 0.5


@pytest.mark.parametrize("count", [4096, 2**17 + 77, 2**17 + 3001])
def test_short_and_long_records_give_sinad_and_sfdr(count):
    samples, t = distorted(13.1, USUAL, count, noise=2e-4)
    found = measure_distortion(samples + hum(50.0)(t) + 0.3 * t / t[-1], RATE)
    others = 10 * math.log10(10 ** (total(USUAL) / 10) + 1e-6 + 2 * 2e-4**2)
    assert found.total.value == approx(10 ** (total(USUAL) / 20), abs=1.5 * found.total.expanded)
    assert found.total.sigma == approx(2e-4 * math.sqrt(2 / count), rel=0.5)
    assert found.noise_and_distortion.decibels().value == approx(others, abs=0.1)
    assert found.largest_spur.decibels().value == approx(-60, abs=0.1) and not found.spur_is_noise


def test_a_harmonic_at_half_the_rate_is_counted():
    t = np.arange(4000) / RATE
    samples = np.cos(2 * np.pi * 100 * t) + 1e-3 * np.cos(2 * np.pi * 500 * t + math.pi / 4)
    assert measure_distortion(samples, RATE).total.value == approx(1e-3, rel=0.01)


def test_the_scatter_over_many_records_is_the_stated_one():
    totals = [measure_distortion(distorted(13.1, USUAL, 1024, 1e-3, seed)[0], RATE).total for seed in range(60)]
    errors = [(found.value - 10 ** (total(USUAL) / 20)) / found.sigma for found in totals]
    assert abs(np.mean(errors)) < 0.4 and 0.7 < np.std(errors) < 1.25


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.zeros(1000), "no tone"),
        (np.random.default_rng(0).normal(size=1000), "no tone"),
        (np.arange(1000.0) ** 2, "no tone"),
        (np.sin(np.linspace(0, 15, 1000)), "cycles"),
        (np.append(np.sin(np.arange(1000.0)), 9.9e37), "overload"),
        (np.sin(np.arange(4000.0) / 5) * (np.arange(4000) < 3400), "drops out"),
        (np.sin(np.arange(20.0)), "too few"),
    ],
)
def test_what_is_no_tone_is_refused(samples, cause):
    with pytest.raises(Unmeasurable, match=cause):
        measure_distortion(samples, RATE)
