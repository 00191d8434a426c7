import math

from pytest import approx

from procedures.analysis.divider import DividerPoint, fit_divider
from procedures.analysis.mismatch import Residue, fit_input, fixture_factor
from procedures.analysis.uncertain import Uncertain
from tests.theory import Amplifier


def point(frequency, ratio, rs):
    size = Uncertain(ratio, {f"noise @{frequency}": 1e-6})
    return DividerPoint(frequency, size, Uncertain.relative(rs, {"fixture": 0.01}), Uncertain(0.0))


def test_ratios_from_ngspice_give_back_the_input():
    fit = fit_divider([point(1, 0.908957, 100e6), point(50, 0.690351, 100e6)])
    assert (1 / fit.conductance.value, fit.capacitance.value * 1e12) == approx((1e9, 30), rel=1e-4)
    # Rs is all that the ratios are compared with, so its tolerance is theirs.
    assert fit.conductance.sigma / fit.conductance.value == approx(0.01, rel=0.01)
    assert fit.capacitance.sigma / fit.capacitance.value == approx(0.01, rel=0.01)


def test_a_ratio_that_rises_with_frequency_is_a_misfit():
    assert fit_divider([point(1, 0.5, 1e8), point(10, 0.9, 1e8), point(50, 0.5, 1e8)]).misfit > 0.05


def residue(chip, frequency, rs, cs=0.0):
    size = 10 ** (-chip.rejection(frequency, rs, cs) / 20)
    resistance = Uncertain.relative(rs, {"fixture: resistor": 0.01})
    return Residue(frequency, Uncertain.relative(size, {"noise": 1e-3}), resistance, Uncertain(cs), cs)


def test_a_stray_comes_out_of_the_residue_as_far_as_the_divider_made_it():
    chip, loaded = Amplifier(cmrr=70, input_capacitance=5e-12), Amplifier(cmrr=70, input_capacitance=8e-12)
    conditions = [(f, *network) for f in (10, 50) for network in ((0, 0), (51e3, 47e-9), (800e3, 0))]
    residues = [residue(loaded, *condition) for condition in conditions]
    fitted = fit_input(residues)
    for condition, one in zip(conditions, residues, strict=True):
        corrected = one.size * fixture_factor(one, fitted, Uncertain(3e-12))
        assert -20 * math.log10(corrected.value) == approx(chip.rejection(*condition), abs=0.005)
        frequency, rs, cs = condition
        moved = residue(chip, frequency, 1.01 * rs, cs).size.value / residue(chip, *condition).size.value - 1
        assert corrected.budget().get("fixture: resistor", 0) / 2 / corrected.value == approx(moved, abs=1e-3)


def test_one_residue_alone_allows_for_any_share_of_the_stray():
    for cmrr in (50, 70, 120):
        alone = residue(Amplifier(cmrr=cmrr, input_capacitance=8e-12), 50, 800e3)
        corrected = alone.size * fixture_factor(alone, fit_input([alone]), Uncertain(3e-12))
        truth = residue(Amplifier(cmrr=cmrr, input_capacitance=5e-12), 50, 800e3).size.value
        assert abs(corrected.value - truth) < corrected.expanded
