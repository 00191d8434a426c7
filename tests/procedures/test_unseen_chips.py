"""Plain chips against ngspice's values. test_uncertainty.py has random ones against circuit theory."""

import pytest
from pytest import approx

from tests.support import measure, result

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
