import pytest
from pytest import approx

from procedures.analysis.square_wave import demodulated, fundamental
from tests.theory import ETI_FREQUENCY, parallel, square_demodulation


@pytest.mark.parametrize(("resistance", "capacitance"), [(51e3, 47e-9), (620e3, 4.7e-9), (1e6, 30e-12), (1e5, 1e-9)])
def test_the_closed_form_is_the_fourier_series_and_has_an_inverse(resistance, capacitance):
    impedance, reading = parallel(resistance, capacitance, ETI_FREQUENCY), square_demodulation(resistance, capacitance)
    assert demodulated(impedance) == approx(reading, rel=1e-4)
    assert fundamental(reading) == approx(impedance, rel=1e-4)
