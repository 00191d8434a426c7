import numpy as np
import pytest
from pytest import approx
from scipy import signal

from procedures.analysis.response import fit_response
from procedures.analysis.uncertain import Uncertain, Unmeasurable

FREQUENCIES = np.array([0.4, 0.7, 1.4, 4.9, 13.3, 41.3, 128.1, 160, 190, 260, 320, 409.5])


def fitted(*filters, frequencies=FREQUENCIES, ripple=0.0, seed=0):
    gains = 200 * np.prod([np.abs(signal.freqs(*one, frequencies)[1]) for one in filters], axis=0)
    gains = gains * (1 + np.random.default_rng(seed).normal(0, 3e-4, len(gains))) * np.ones(len(frequencies))
    gains *= 1 + ripple * (-1) ** np.arange(len(gains))
    points = [Uncertain.relative(gain, {f"noise @{i}": 3e-4, "instrument": 0.005}) for i, gain in enumerate(gains)]
    return fit_response(list(frequencies), points)


def highpass(corner, order=1):
    return signal.butter(order, corner, "high", analog=True)


@pytest.mark.parametrize(
    ("order", "lowpass"),
    [
        (1, signal.butter(1, 300, analog=True)),
        (2, signal.butter(2, 300, analog=True)),
        (1, signal.butter(8, 300, analog=True)),
        (1, signal.bessel(4, 300, analog=True, norm="mag")),
    ],
)
def test_corners_of_scipys_filters(order, lowpass):
    response = fitted(highpass(0.5, order), lowpass)
    for found, truth in (
        (response.midband, 200),
        (response.highpass().frequency, 0.5),
        (response.lowpass().frequency, 300),
    ):
        assert found.value == approx(truth, rel=2e-3)
        assert abs(found.value - truth) < 3 * found.sigma
    assert response.midband.budget()["instrument"] == approx(2.0, rel=0.01)
    assert "instrument" not in response.lowpass().frequency.budget()


def test_corners_out_of_reach_are_bounds_that_hold_for_a_steep_filter():
    response = fitted(highpass(0.04, order=2), signal.butter(4, 900, analog=True))
    assert response.highpass().is_bound and 0.04 < response.highpass().frequency.value < 0.4
    assert response.lowpass().is_bound and response.lowpass().frequency.value == 409.5


def test_a_response_that_does_not_fit_widens_the_uncertainty():
    filters = highpass(0.5), signal.butter(1, 300, analog=True)
    rippled = fitted(*filters, ripple=0.02)
    assert rippled.misfit == approx(0.02, rel=0.5)
    assert rippled.lowpass().frequency.sigma > 20 * fitted(*filters).lowpass().frequency.sigma


def test_three_points_are_too_few():
    with pytest.raises(Unmeasurable, match="too few"):
        fitted(highpass(0.5), frequencies=FREQUENCIES[:3])


def test_one_stray_point_does_not_buy_a_model_that_swings_between_points():
    gains = 200 * np.abs(signal.freqs(*signal.butter(1, 300, analog=True), FREQUENCIES)[1])
    gains[8] *= 1.002
    response = fit_response(list(FREQUENCIES), [Uncertain.relative(g, {f"noise @{g}": 3e-4}) for g in gains])
    between = np.geomspace(1, 400, 50)
    assert response.shape(between) == approx(1 / np.hypot(1, between / 300), rel=2e-3)
