"""Bio-impedance on a chip with other values than the shipped ones, against circuit theory."""

import math

import numpy as np
import pytest
from pytest import approx

from tests.support import measure, result, write_toml

CURRENT, GAIN, SOURCE, PARASITIC = 30e-6, 40.0, 20e3, 100e-12


def chip(**changes):
    impedance = {
        "current": CURRENT,
        "frequency": 2e3,
        "waveform": "sine",
        "gain": GAIN,
        "phase_lag": 20,
        "source_resistance": SOURCE,
        "direct_current": 150e-9,
        "noise_density": 400e-9,
    }
    return {
        "amplifier": {"input_capacitance": PARASITIC, "output_swing": 2.0},
        "impedance": impedance | changes,
        "board": {"bioimpedance": {"frequency": 2e3, "frequency_mode": "tone", "frequencies": {"high": 500e3}}},
        "modes": {"tone": {"default": "low", "settings": {"low": {}, "high": {"impedance": {"frequency": 500e3}}}}},
    }


def driven(resistance, frequency):
    return 1 / (1 / resistance + 1 / SOURCE + 2j * math.pi * frequency * PARASITIC)


def agrees(found, expected, within):
    assert found.bound is None and found.uncertainty < within
    assert abs(found.value - expected) < 1.5 * found.uncertainty


def test_figures_follow_circuit_theory():
    run = measure(chip(source_flicker="0.01 %"), "bioz", seed=2, loads="0,100,300,1k", modulation=2, duration=150)
    for frequency in (2e3, 500e3):
        low, high = driven(200, frequency), driven(500, frequency)
        gain = 2 / math.pi * GAIN * CURRENT * abs(high - low) / 300
        agrees(result(run, "bioz.gain", frequency=frequency), gain, 0.005 * gain)
        for load in (100, 300, 1e3):
            read = 200 + 300 * ((driven(load, frequency) - low) / (high - low)).real
            agrees(result(run, "bioz.error", frequency=frequency, load=load), read / load - 1, 0.005)
    # The source's resistance bends the line by (R - 200) (R - 500) / 20k: 5 ohm at a short, and 20 at 1k.
    assert [result(run, f"bioz.{end}", frequency=2e3).value for end in ("lowest", "highest")] == [100, 500]

    slope = 2 / math.pi * CURRENT * math.cos(math.radians(20)) * abs(driven(500, 2e3) - driven(200, 2e3)) / 300
    smoothing = 1 / math.hypot(1, 2 / 20)
    density = math.hypot(400e-9 / slope, 1e-4 * 200 / math.sqrt(2)) * smoothing
    agrees(result(run, "bioz.sensitivity"), density, 0.1 * density)

    share = SOURCE / (SOURCE + 500)
    rms = CURRENT * share / math.sqrt(2)
    agrees(result(run, "bioz.excitation"), rms, 0.005 * rms)
    agrees(result(run, "bioz.direct_current"), 150e-9 * share, 3e-9)
    assert result(run, "bioz.patient_current", frequency=500e3).value == approx(rms * 965 / 500e3, rel=0.005)


def test_a_square_counts_with_all_its_harmonics_and_too_much_current_fails(labbench):
    limit = {"metric": "bioz.patient_current", "at": {"frequency": "2 kHz"}, "max": "10 uArms"}
    files = (
        "--sim",
        write_toml("chip.toml", chip(waveform="square")),
        "--limits",
        write_toml("cf.toml", {"limit": [limit]}),
    )
    done = labbench("run", "bioz", "--frequencies", "2k", "--loads", 300, "--duration", 10, *files, "--json")
    peak, orders = CURRENT * SOURCE / (SOURCE + 500), np.arange(1, 999, 2)
    weighted = math.sqrt(np.sum((4 / np.pi * peak / orders) ** 2 / 2 / (1 + (orders * 2e3 / 965) ** 2)))
    assert done.result("bioz.excitation")["value"] == approx(peak, rel=0.01)
    assert done.result("bioz.patient_current")["value"] == approx(weighted, rel=0.005)
    assert done.code == 1 and "type CF" in done.json["warnings"][0]


@pytest.mark.parametrize(("defect", "code"), [({}, 0), ({"source_resistance": 3e3}, 1), ({"current": 0}, 3)])
def test_a_weak_or_dead_source_does_not_pass(labbench, defect, code):
    limits = write_toml("limits.toml", {"limit": [{"metric": "bioz.error", "min": "-1 %", "max": "1 %"}]})
    arguments = ("--sim", write_toml("chip.toml", chip(**defect)), "--limits", limits)
    assert labbench("run", "bioz", "--frequencies", "2k", "--loads", 300, "--duration", 10, *arguments).code == code


def test_a_saturated_output_is_not_taken_for_a_quiet_one():
    run = measure(chip(), "bioz", frequencies="2k", loads="300", noise_load="10k", duration=10)
    assert "out of range" in result(run, "bioz.sensitivity").invalid


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (("--sim", "dae"), "[board.bioimpedance]"),
        (("--sim", "rafe", "--frequencies", "5k"), "32000"),
        (("--sim", "rafe", "--references", "200"), "two --references"),
        (("--sim", "rafe", "--loads", "51k||47n"), "without a capacitor"),
        (("--sim", "rafe", "--modulation", "0.02"), "--duration"),
    ],
)
def test_what_cannot_be_measured_is_refused(labbench, arguments, named):
    done = labbench("run", "bioz", *arguments, "--limits", "none")
    assert done.code == 2 and named in done.err
