import math

import numpy as np
from pytest import approx

from procedures.analysis.uncertain import Uncertain, propagate


def test_propagation_agrees_with_random_draws():
    shared, first, second = np.random.default_rng(0).normal(size=(3, 100_000))
    a, b = Uncertain(3.0, {"shared": 0.03, "noise @1": 0.02}), Uncertain(5.0, {"shared": 0.02, "noise @2": 0.04})
    x, y = 3 + 0.03 * shared + 0.02 * first, 5 + 0.02 * shared + 0.04 * second
    assert ((a * b - 2) ** 0.5 / (1 + a)).sigma == approx(np.std((x * y - 2) ** 0.5 / (1 + x)), rel=0.01)
    assert propagate(math.atan2, a, b).sigma == approx(np.std(np.arctan2(x, y)), rel=0.01)
    assert (a / b).decibels().sigma == approx(np.std(20 * np.log10(x / y)), rel=0.01)


def test_a_shared_error_cancels_and_the_budget_gathers_the_rest():
    a = Uncertain.relative(2.0, {"generator": 0.01, "noise @1": 0.003})
    b = Uncertain.relative(2.0, {"generator": 0.01, "noise @2": 0.004})
    assert (a / b).budget() == {"noise": approx(0.01)}
