"""Random chips against circuit theory."""

import pytest
from pytest import approx

from tests.support import measure, result
from tests.theory import Amplifier


@pytest.mark.parametrize("seed", range(1, 5))
def test_results_match_circuit_theory(seed):
    chip = Amplifier.random(seed)
    tables = chip.tables(fixture={"stray_capacitance": 0})
    run = measure(tables, "gain", "noise", "cmrr", "zin", "settling", "thd", seed=seed, amplitude=chip.hd3_at)

    def value(metric, **at):
        found = result(run, metric, **at)
        assert found.bound is None and found.invalid is None, found
        return found.value

    assert value("gain.midband") == approx(chip.gain, rel=0.02)
    assert value("gain.highpass") == approx(chip.highpass, rel=0.02)
    assert value("gain.lowpass") == approx(chip.lowpass, rel=0.02)
    assert value("noise.rms") == approx(chip.noise_rms(), rel=0.05)
    assert value("noise.floor") == approx(chip.noise_density, rel=0.05)
    assert value("thd.hd3") == approx(chip.hd3, abs=1)
    assert value("settling.time") == approx(chip.settling_time(), rel=0.05)
    assert value("zin.resistance") == approx(chip.input_resistance, rel=0.05)
    assert value("zin.capacitance") == approx(chip.input_capacitance, rel=0.05, abs=0)
    for f in (1, 10, 40):
        assert value("gain.magnitude", frequency=f) == approx(abs(chip.response(f)), rel=0.02)
    for f in (1, 10, 50):
        assert value("zin.magnitude", frequency=f) == approx(abs(chip.impedance(f)), rel=0.05)
    for f in (10, 50, 60):
        for rs in (0, 51e3, 800e3):
            assert value("cmrr.ratio", frequency=f, rs=rs) == approx(chip.rejection(f, rs), abs=0.5)


NO_STRAYS = {"stray_capacitance": 0, "shunt_capacitance": 0}


def test_cmrr_of_an_ideal_amplifier_is_what_ngspice_gives():
    amplifier = {"gain": 100, "input_resistance": "1 Gohm", "input_capacitance": "30 pF"}
    run = measure({"amplifier": amplifier, "fixture": NO_STRAYS}, "cmrr", rs="51k,800k,51k||47n")
    for frequency, rs, cs, expected in [
        (50, 51e3, 0, 66.315),
        (10, 51e3, 0, 79.266),
        (50, 800e3, 0, 42.411),
        (60, 51e3, 47e-9, 67.341),
    ]:
        assert result(run, "cmrr.ratio", frequency=frequency, rs=rs, cs=cs).value == approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("resistance", "capacitance", "expected"),
    [(1e9, 30e-12, {1: 982.7e6, 50: 105.5e6}), (5e12, 0.8e-12, {0.5: 396.6e9, 10: 19.89e9})],
)
def test_input_impedance_is_what_ngspice_gives(resistance, capacitance, expected):
    amplifier = {"gain": 10, "input_resistance": resistance, "input_capacitance": capacitance}
    run = measure({"amplifier": amplifier}, "zin", frequencies=list(expected))
    for frequency, magnitude in expected.items():
        assert result(run, "zin.magnitude", frequency=frequency).value == approx(magnitude, rel=0.01)
