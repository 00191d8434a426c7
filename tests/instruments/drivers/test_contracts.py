"""What each role promises, over all its drivers."""

import numpy as np
import pytest
from pytest import approx

from instruments.drivers import DRIVERS
from instruments.errors import BenchError, UsageError
from instruments.roles import Request
from instruments.simulated.twins import TWINS
from instruments.waveforms import Dc, Multisine, Sine, Square
from tests.instruments.drivers.benches import DRAWN, OnTwin, feed, models

SCPI_LEFTOVERS = ("OUTP1:LOAD 50", "VOLT:UNIT VRMS", "VOLT:OFFS 2", "OUTP1:POL INV", "BURS:STAT ON", "OUTP1 ON")
SIGLENT_LEFTOVERS = ("C1:OUTP ON,LOAD,50,PLRT,INVT", "C1:BSWV OFST,2", "C1:BTWV STATE,ON", "COUP TRACE,ON")
LEFTOVERS = {
    "33500B": (*SCPI_LEFTOVERS, "SOUR2:TRAC INV", "AM:STAT ON", "NONSENSE"),
    "DG1000Z": (*SCPI_LEFTOVERS, "SWE:STAT ON", "NONSENSE"),
    "SDG1000X": SIGLENT_LEFTOVERS,
    "SDG2000X": (*SIGLENT_LEFTOVERS, "C1:HARM HARMSTATE,ON"),
    "DS360": ("OFFS 2", "OUTM 1", "TERM 1", "MENA 1", "FUNC 2", "OUTE 1", "NONSENSE"),
}
SCOPES = ["InfiniiVision", "DS1000Z", "DHO800"]


def is_off(source):
    return not (source.level or source.square_peak or len(source.phasors))


def test_every_driver_has_a_twin():
    shipped = {(entry.role, entry.driver) for entry in DRIVERS if isinstance(entry.driver, str)}
    twinned = {(entry.role, entry.driver) for entry in DRIVERS if entry.model in TWINS[entry.role]}
    assert shipped - twinned == {("generator", "keysight_33500:Keysight33509")}


@pytest.mark.parametrize(("role", "model"), [(role, model) for role in TWINS for model in TWINS[role]])
def test_it_can_be_made_safe_straight_after_opening_and_opened_again(role, model):
    bench = OnTwin(role, model)
    for _ in range(2):
        bench.driver.open()
        bench.driver.make_safe()
        bench.driver.check_errors()
    assert "SIMULATED" in bench.driver.identity
    environment = bench.circuit.environment
    assert is_off(bench.source) and (environment.supply, environment.current, environment.temperature) == (0, 0, 25)


@pytest.mark.parametrize("model", models("generator"))
class TestGenerator:
    def test_plays_a_plain_sine_whatever_was_left_on(self, model):
        bench = OnTwin("generator", model, left=LEFTOVERS[model]).opened()
        assert is_off(bench.source)
        sine = Sine(frequency=12.5, amplitude=0.4)
        assert bench.driver.play(sine) == sine
        assert (bench.source.frequencies[0], bench.source.phasors[0]) == approx((12.5, -0.2j))
        assert (bench.source.level, bench.source.resistance) == (0, bench.driver.range.source_resistance)
        bench.driver.make_safe()
        assert is_off(bench.source)

    @pytest.mark.parametrize("seed", [1, 2])
    def test_is_within_its_accuracy_at_both_ends_of_its_range(self, model, seed):
        bench = OnTwin("generator", model, seed).opened()
        accuracy, limits = bench.driver.accuracy, bench.driver.range
        for amplitude in (limits.min_amplitude, limits.max_amplitude):
            bench.driver.play(Sine(frequency=10, amplitude=amplitude))
            allowed = amplitude * (accuracy.gain + accuracy.linearity) + accuracy.floor
            first, *harmonics = np.abs(bench.source.phasors)
            assert 0 < abs(2 * first - amplitude) <= allowed
            assert 20 * np.log10(np.linalg.norm(harmonics) / first) < accuracy.distortion
            assert abs(bench.source.level) <= accuracy.offset
            assert bench.source.frequencies[0] == approx(10, rel=accuracy.clock)

    def test_a_level_that_it_cannot_give_is_never_switched_on(self, model):
        bench = OnTwin("generator", model).opened()
        with pytest.raises(BenchError, match="amplitude"):
            bench.driver.play(Sine(frequency=10, amplitude=1.5 * bench.driver.range.max_amplitude))
        assert is_off(bench.source)

    def test_a_large_offset_does_not_limit_the_next_amplitude(self, model):
        bench = OnTwin("generator", model).opened()
        bench.driver.play(Square(frequency=2, amplitude=1, offset=9))
        assert (bench.source.level, bench.source.square_peak, bench.source.square_period) == approx((9, 0.5, 0.5))
        bench.driver.play(Sine(frequency=2, amplitude=19))
        assert (bench.source.level, abs(bench.source.phasors[0])) == approx((0, 9.5))

    def test_steps_a_level_in_one_move_or_refuses(self, model, monkeypatch):
        bench = OnTwin("generator", model).opened()
        if not bench.driver.range.has_dc:
            with pytest.raises(UsageError, match="DC level"):
                bench.driver.play(Dc(level=1))
            return
        bench.driver.play(Dc(level=-1))
        levels = set()
        monkeypatch.setattr(bench.circuit, "change", lambda source: levels.add(source.level))
        assert bench.driver.play(Dc(level=9.5)) == Dc(level=9.5)
        assert levels == {9.5}

    @pytest.mark.parametrize(("points", "share"), [(100, 0.4), (10_000, 0.9)])
    def test_a_multisine_has_the_tones_that_it_reports(self, model, points, share):
        bench = OnTwin("generator", model).opened()
        tones = {"multiples": (1, 20), "shares": (share, share), "phases": (0.0, 1.0), "points": points}
        wanted = Multisine(amplitude=2, fundamental=0.5, **tones)
        if not bench.driver.range.arbitrary_points:
            with pytest.raises(UsageError, match="arbitrary"):
                bench.driver.play(wanted)
            return
        bench.driver.play(Multisine(amplitude=1, fundamental=2, **tones | {"multiples": (2, 3)}))
        played = bench.driver.play(wanted)
        lines = dict(zip(bench.source.frequencies.round(9), 2 * np.abs(bench.source.phasors), strict=True))
        assert {f: size for f, size in lines.items() if size > 1e-3} == approx(played.tones, rel=2e-4)
        assert played.tones[0.5] == approx(min(2 * share, 1.0), rel=0.01)


def tone(frequency, peak, level=0.0):
    return {"frequencies": np.array([frequency]), "phasors": np.array([peak + 0j]), "level": level}


def fitted(trace, frequency):
    """Peak and level."""
    angle = 2 * np.pi * frequency * np.arange(trace.samples.shape[1]) / trace.rate
    cosine, sine, level = np.linalg.lstsq(np.c_[np.cos(angle), np.sin(angle), angle * 0 + 1], trace.samples[0])[0]
    return np.hypot(cosine, sine) / trace.converter.response(frequency), level


@pytest.mark.parametrize("model", models("digitizer"))
class TestDigitizer:
    @pytest.mark.parametrize(("rate", "frequency"), [(200, 70.0), (20e3, 1e3)])
    def test_reads_a_tone_through_the_response_that_it_states(self, model, rate, frequency):
        bench = OnTwin("digitizer", model).opened()
        feed(bench.circuit, **tone(frequency, 0.3, level=0.4))
        trace = bench.driver.acquire(Request(0.2, rate))
        assert rate <= trace.rate * 1.0001 < 2 * rate
        assert trace.samples.shape == (1, approx(0.2 * trace.rate, abs=1.5))
        peak, level = fitted(trace, frequency)
        assert (peak, level) == (approx(0.3, rel=0.004), approx(0.4, abs=0.003))

    def test_an_overload_is_infinite_and_keeps_its_sign(self, model):
        bench = OnTwin("digitizer", model).opened()
        feed(bench.circuit, level=-1.0)
        assert (bench.driver.acquire(Request(0.02, 1e3, peak=0.05)).samples == -np.inf).all()

    def test_an_action_shows_where_it_is_marked(self, model):
        bench = OnTwin("digitizer", model).opened()
        feed(bench.circuit, level=0.0)
        trace = bench.driver.acquire(Request(0.5, 1e3, peak=1.0), [(0.2, lambda: feed(bench.circuit, level=0.8))])
        assert trace.marks == (approx(0.2, abs=0.01),)
        assert np.argmax(trace.samples[0] > 0.4) / trace.rate == approx(trace.marks[0], abs=0.005)

    def test_does_not_overstate_its_floor(self, model):
        bench = OnTwin("digitizer", model).opened()
        feed(bench.circuit, level=0.0)
        trace = bench.driver.acquire(Request(0.2, 2e3, peak=1.0))
        stated = max(trace.converter.noise_density**2 * trace.rate / 2, trace.converter.step**2 / 12)
        assert stated < trace.samples.var()


@pytest.mark.parametrize("model", SCOPES)
class TestOscilloscope:
    def test_zooms_in_on_a_small_tone_above_a_level_and_out_again(self, model):
        bench = OnTwin("digitizer", model, left=(":CHAN1:COUP AC", ":CHAN1:INV ON", ":TIM:MODE ROLL")).opened()
        for peak, coarsest in ((0.01, 0.2), (1.0, 5.0)):
            feed(bench.circuit, **tone(100.0, peak, level=1.5))
            trace = bench.driver.acquire(Request(0.1, 2e3))
            assert trace.converter.range <= coarsest
            assert fitted(trace, 100.0) == approx((peak, 1.5), rel=0.02)

    def test_takes_a_record_again_that_outgrows_the_zoom(self, model):
        bench = OnTwin("digitizer", model).opened()
        feed(bench.circuit, square_peak=0.5, square_period=40.0, square_duty=0.25, epoch=bench.clock.now())
        trace = bench.driver.acquire(Request(10.0, 20, peak=1.0))
        assert np.abs(trace.samples) == approx(0.5, abs=0.02)

    def test_refuses_a_record_beyond_its_slowest_sweep(self, model):
        with pytest.raises(UsageError, match=r"at most \d+ s"):
            OnTwin("digitizer", model).opened().driver.acquire(Request(700, 10), [(0.0, print)])


@pytest.mark.parametrize("model", models("supply"))
class TestSupply:
    def test_powers_the_chip_and_reads_its_current_within_its_accuracy(self, model):
        bench = OnTwin("supply", model, seed=1).opened()
        supply, accuracy = bench.driver, bench.driver.accuracy
        assert supply.power(3.3, 0.01) == 3.3
        assert bench.circuit.environment.supply == approx(3.3, abs=accuracy.offset)
        assert not supply.in_current_limit()
        drawn = bench.circuit.supply_current(3.3)
        assert drawn == approx(DRAWN, rel=0.3)
        assert supply.measure_current() == approx(drawn, abs=accuracy.floor + accuracy.gain * drawn)
        supply.make_safe()
        assert bench.circuit.environment.supply == 0

    def test_reports_a_short(self, model, monkeypatch):
        bench = OnTwin("supply", model).opened()
        monkeypatch.setattr(bench.circuit, "supply_current", lambda voltage: voltage / 10)
        bench.driver.power(3.3, 0.01)
        assert bench.driver.in_current_limit()

    def test_a_voltage_that_it_cannot_give_is_never_switched_on(self, model):
        bench = OnTwin("supply", model).opened()
        with pytest.raises(BenchError, match="VOLT"):
            bench.driver.power(1.2 * bench.driver.max_voltage, 0.01)
        assert bench.circuit.environment.supply == 0


@pytest.mark.parametrize("model", ["E36312A", "DP832"])
def test_a_bench_supply_refuses_a_limit_under_its_step(model):
    with pytest.raises(UsageError, match="current_limit"):
        OnTwin("supply", model).opened().driver.power(3.3, 200e-6)


@pytest.mark.parametrize("model", models("current_source"))
def test_current_source(model):
    bench = OnTwin("current_source", model, seed=1, left=(":SOUR:CURR:RANG 1e-8", ":OUTP ON")).opened()
    accuracy = bench.driver.accuracy
    for current in (-2e-9, 1.1e-6, 200e-6):
        assert bench.driver.source(current, 1.0) == current
        allowed = accuracy.floor + (accuracy.gain + accuracy.linearity) * abs(current)
        assert bench.circuit.environment.current == approx(current, abs=allowed)
    bench.driver.make_safe()
    assert bench.circuit.environment.current == 0


@pytest.mark.parametrize("model", models("switch"))
def test_switch_breaks_before_it_makes(model):
    bench = OnTwin("switch", model, left=("ROUT:CLOS (@311)",)).opened()
    states = []
    bench.twin.on_move = states.append
    bench.driver.connect(frozenset({111, 112}))
    bench.driver.connect(frozenset({112, 221}))
    assert states == [set(), {111, 112}, {112}, {112, 221}]
    with pytest.raises(BenchError, match="out of range"):
        bench.driver.connect(frozenset({119}))
    bench.driver.make_safe()
    assert states[-1] == set()


@pytest.mark.parametrize("model", models("chamber"))
def test_chamber_works_in_celsius_lags_and_returns_to_the_room(model):
    bench = OnTwin("chamber", model, left=(":SOURCE:CLOOP1:RACTION BOTH", ":SOURCE:CLOOP1:RRATE 0.01")).opened()
    bench.driver.set_temperature(85)
    bench.clock.sleep(60)
    assert 26 < bench.driver.temperature() < 40
    bench.send(":UNIT:TEMPERATURE F")
    bench.clock.sleep(1800)
    assert bench.driver.temperature() == approx(85, abs=0.05) == bench.circuit.environment.temperature
    with pytest.raises(BenchError, match="set point limits"):
        bench.driver.set_temperature(300)
    bench.driver.make_safe()
    bench.clock.sleep(1800)
    assert bench.driver.temperature() == approx(25, abs=0.05)
