"""Input impedance by divider: how much of a tone is lost across a known resistor in series with one input."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.fixture import is_by_hand
from instruments.waveforms import Sine
from instruments.wiring import SHORT, FixtureSpec, Network, Wiring
from procedures.analysis.divider import DividerFit, DividerPoint, divider_ratio, fit_divider
from procedures.analysis.uncertain import Uncertain, Unmeasurable, mean, propagate
from procedures.level import DIFFERENTIAL, NO_TONE, Level, find_level
from procedures.networks import (
    lacks_thermal_noise,
    network_conditions,
    plain_resistors,
    series_values,
    stray_capacitance,
)
from procedures.procedure import Procedure, Unsupported, option
from procedures.readings import RESOLVED, clear_of_mains, tones_for, transfer, transfers
from procedures.records import Records
from procedures.results import Caution, Conditions, Curve, Finding, Metric, Result
from procedures.session import Session
from procedures.sweep import Manner, Sweep, sweep_step
from procedures.transfer import check_drive, check_frequencies, confirm_drive, highest_frequency

MAGNITUDE = Metric("zin.magnitude", "ohm", "one input to ground, fixture removed", ("frequency",))
RESISTANCE = Metric("zin.resistance", "ohm", "the parallel R that fits")
CAPACITANCE = Metric("zin.capacitance", "F", "the parallel C that fits")
DROP = Metric("zin.drop", "%", "how much of the amplitude a series network takes", ("frequency", "rs", "cs"))

FIRST_GUESS = 50e6
SCOUT_FREQUENCIES = (3.0, 37.0)
LOWEST_SUPPORT, HIGHEST_SUPPORT = 0.25, 830.0
RS_OVER_ZIN = 2.0  # with the drive raised to match, a larger Rs does better against noise, and worse against strays
WORST_MISFIT = 0.05
OPEN = "next to nothing passes the series resistor; is its relay or the generator's cable open, or Rs far too large?"
SHORTED = "the series network takes nothing and adds no noise; is its relay stuck or a jumper across it?"


@dataclass(frozen=True)
class Parameters:
    frequencies: tuple[float, ...] = option(
        (1.0, 10.0, 50.0), "Hz", "Where to report the impedance", condition="frequency", minimum=0.01
    )
    rs: tuple[Network, ...] | None = option(None, "ohm", "Series networks to choose from; by default every resistor")
    through: tuple[Network, ...] | None = option(None, "ohm", "Networks for zin.drop", condition="rs")
    target: float = option(0.015, "%", "Record until noise adds no more uncertainty than this", minimum=1e-4)
    duration: float = option(60.0, "s", "The longest to record one point", minimum=1.0, maximum=3600.0)


class Zin(Procedure[Parameters]):
    name = "zin"
    summary = "Input impedance over frequency, with its R and C"
    parameters = Parameters
    metrics = (MAGNITUDE, RESISTANCE, CAPACITANCE, DROP)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        if not _choices(bench.spec.fixture, parameters):
            raise Unsupported("zin needs a series resistor. Add one under [[fixture.series]] in the bench file.")
        check_frequencies(bench, parameters.frequencies)

    def wirings(self, bench: Bench, parameters: Parameters) -> list[Wiring]:
        networks = (SHORT, *_choices(bench.spec.fixture, parameters), *(parameters.through or ()))
        return [replace(DIFFERENTIAL, series=rs) for rs in networks]

    def acquire(self, session: Session, parameters: Parameters) -> None:
        _Divider(session, parameters).measure()

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        check_drive(records, channel)
        points, fit = _checked_fit(records, channel)
        if fit.misfit > 0.005:
            yield Caution(f"the ratios depart by {fit.misfit:.1%} from R parallel to C; the uncertainty allows for it")
        measured = [f for f in parameters.frequencies if tones_for(records, "divided", f)]
        yield from _results(records, measured, fit)
        for network in parameters.through or ():
            for frequency in parameters.frequencies:
                if tones_for(records, "drop", frequency, series=str(network)):
                    yield _drop(records, channel, network, frequency, fit)
        yield from _curves(records, points, fit)

    def expected_time(self, parameters: Parameters) -> float:
        return 20 + sum(max(4 / frequency, 2) for frequency in parameters.frequencies)


class _Divider:
    """The acquisition. Each change of wiring may be a job for an operator, so it finishes with one before the next."""

    def __init__(self, session: Session, parameters: Parameters) -> None:
        self.session, self.parameters = session, parameters
        self.level: Level = find_level(session)
        self.choices = _choices(session.bench.spec.fixture, parameters)
        self.conductance, self.capacitance = 1 / FIRST_GUESS, 0.0  # at their likely largest
        self.highest = min(HIGHEST_SUPPORT, 0.9 * highest_frequency(session.bench))
        self.corner = 0.0  # of R and C; where one is not seen, as far out as it may be
        self.ends: dict[str, float] = {}  # the frequency that says most of R, and of C

    def measure(self) -> None:
        session, parameters = self.session, self.parameters
        wanted = [f for f in parameters.frequencies if session.wants(MAGNITUDE.name, frequency=f)]
        drops = {
            network: [f for f in parameters.frequencies if session.wants(DROP.name, **_drop_conditions(f, network))]
            for network in parameters.through or ()
        }
        spare = self._spare_frequencies()
        self._direct({*SCOUT_FREQUENCIES, *wanted, *spare, *(f for points in drops.values() for f in points)})
        last = self._scout()
        support = self._support(wanted, spare)
        self._direct(() if spare else support)
        groups: dict[Network, list[float]] = {last: []}
        for frequency in sorted({*wanted, *support}):
            groups.setdefault(self._nearest(frequency), []).append(frequency)
        sweeps = []
        for rs, frequencies in groups.items():
            sweeps.append(self._divided("divided", rs, frequencies))
            if not session.screening:
                self._extend(sweeps[-1])
        for sweep in reversed(sweeps) if session.screening else ():  # a first look at all may settle every verdict
            self._extend(sweep)
        for network, frequencies in drops.items():
            self._divided("drop", network, frequencies).refine(parameters.target / 10, parameters.duration / 4)
        confirm_drive(session, self.level)

    def _spare_frequencies(self) -> list[float]:
        """On a bench wired by hand, recording all that may be needed is cheaper than coming back to this wiring."""
        spec = self.session.bench.spec
        if not any(is_by_hand(spec, part) for part in spec.fixture.series):
            return []
        highs = {clear_of_mains(self.session.records, min(f, self.highest)) for f in (200.0, HIGHEST_SUPPORT)}
        return [LOWEST_SUPPORT, *SCOUT_FREQUENCIES, *sorted(highs)]

    def _scout(self) -> Network:
        """With one resistor at two frequencies, and again if that could not place the input's impedance."""
        tried: list[Network] = []
        while (rs := self._nearest(SCOUT_FREQUENCIES[0])) not in tried:
            tried.append(rs)
            self._divided("divided", rs, SCOUT_FREQUENCIES).refine(0.03, 3.0)
            fit = next((fit for _, fit in self._fits()), None)
            if fit is None:  # nothing came through, so the input is far below this resistor
                self.conductance, self.capacitance = 100 / rs.resistance, 0.0
                continue
            g, c = fit.conductance, fit.capacitance
            self.conductance, self.capacitance = max(g.value, g.sigma), max(c.value, c.sigma)
            self.corner = 0.0 if g.value < 2 * g.sigma else g.value / (2 * math.pi * max(c.value - 2 * c.sigma, 1e-18))
            if fit.conductance.value > 3 * fit.conductance.sigma:
                break
        return tried[-1]

    def _support(self, wanted: list[float], spare: list[float]) -> list[float]:
        """R shows well below the input's own corner and C well above it, so points there join the requested ones."""
        corner, highest = self.corner, self.highest
        if self.session.wants(RESISTANCE.name):
            low = float(f"{min(max(corner / 2, LOWEST_SUPPORT), SCOUT_FREQUENCIES[0]):.2g}")
            self.ends[RESISTANCE.name] = min(wanted) if wanted and low > 0.6 * min(wanted) else low
        if self.session.wants(CAPACITANCE.name):
            high = clear_of_mains(self.session.records, min(max(2 * corner, SCOUT_FREQUENCIES[1]), highest))
            self.ends[CAPACITANCE.name] = max(wanted) if wanted and 2 * corner < 1.5 * max(wanted) else high
        if spare:
            taken = np.array([*spare, *wanted])
            self.ends = {name: float(taken[np.abs(np.log(taken / end)).argmin()]) for name, end in self.ends.items()}
        return [frequency for frequency in self.ends.values() if frequency not in wanted]

    def _nearest(self, frequency: float) -> Network:
        admittance = max(math.hypot(self.conductance, 2 * math.pi * frequency * self.capacitance), 1e-15)
        return min(self.choices, key=lambda rs: abs(math.log(abs(rs.impedance(frequency)) * admittance / RS_OVER_ZIN)))

    def _direct(self, frequencies: Iterable[float]) -> None:
        step = sweep_step("direct", DIFFERENTIAL, self.level.amplitude, self.level.peak)
        target = self.parameters.target / (3 if self.session.screening else 7)
        Sweep(self.session, step, frequencies, Manner(aside=True)).refine(target, self.parameters.duration / 3)

    def _divided(self, purpose: str, rs: Network, frequencies: Iterable[float]) -> Sweep:
        """Driven harder by what Rs takes, as far as the same attenuator goes: its error then still cancels."""
        level, session, frequencies = self.level, self.session, list(frequencies)

        def ratio(frequency: float) -> float:
            return divider_ratio(frequency, rs.resistance, rs.capacitance, self.conductance, self.capacitance)

        known = bool(session.records.of("divided"))
        passed = max(map(ratio, frequencies), default=1.0) if known else 1.0
        path = session.attenuator_for([Sine(frequency=1.0, amplitude=level.amplitude)])
        most = 0.995 * min(session.spans()[path][1], session.largest_amplitude)
        amplitude = level.amplitude if passed > 0.7 else float(f"{min(level.amplitude / max(passed, 0.2), most):.3g}")
        step = sweep_step(purpose, replace(DIFFERENTIAL, series=rs, attenuator=path), amplitude, level.peak)
        time_constant = (self.capacitance + rs.capacitance) / (self.conductance + 1 / max(rs.resistance, 1.0))
        step = replace(step, fixed_attenuator=True, settle=step.settle + float(f"{min(5 * time_constant, 5):.1g}"))
        return Sweep(session, step, frequencies, Manner(aside=True, weight=lambda frequency: 1.0))

    def _extend(self, sweep: Sweep) -> None:
        parameters = self.parameters

        def shortfall(frequency: float) -> float:
            names = {name for name, end in self.ends.items() if end == frequency} | {MAGNITUDE.name}
            noises, rs = [0.0], sweep.records[0].step.wiring.series
            for records, fit in self._fits():
                g, c = _chip(records, fit)
                sizes = (_admittance(g, c, frequency), g, c)
                slopes = fit.slopes(frequency, rs.resistance, rs.capacitance)
                for result, size, slope in zip(_results(records, [frequency], fit), sizes, slopes, strict=True):
                    if result.metric not in names or self.session.decided([result]):
                        continue
                    if not result.bound or sweep.seconds[frequency] < parameters.duration / 3:  # a bound barely moves
                        # The figure may be waiting for another point, which more of this one would not make up for.
                        alone = 1.2 * sweep.noise(frequency) / max(slope, 1e-9)
                        noises.append(min(size.noise / max(size.value, size.sigma, 1e-300), alone))
            return 2 * max(noises) / parameters.target

        sweep.extend(shortfall, parameters.duration)

    def _fits(self) -> Iterator[tuple[Records, DividerFit]]:
        records = self.session.records
        for channel in self.session.channels:
            with contextlib.suppress(Unmeasurable):
                yield records, _fit(records, channel)[1]


def _choices(fixture: FixtureSpec, parameters: Parameters) -> list[Network]:
    return [network for network in parameters.rs or plain_resistors(fixture) if network != SHORT]


def _fit(records: Records, channel: str) -> tuple[list[DividerPoint], DividerFit]:
    """The points include those lost in the noise, which the fit leaves out."""

    def fit() -> tuple[list[DividerPoint], DividerFit]:
        assert records.bench is not None
        points = []
        for rs in dict.fromkeys(record.step.wiring.series for record in records.of("divided")):
            for divided in transfers(records, "divided", channel, series=str(rs)):
                direct = transfer(records, "direct", channel, divided.frequency)
                if direct.resolved:
                    ratio = divided.gain / direct.gain
                    points.append(DividerPoint(divided.frequency, ratio, *series_values(records.bench.fixture, rs)))
        if not points:
            raise Unmeasurable(NO_TONE)
        if len({point.frequency for point in points if _is_resolved(point)}) < 2:
            raise Unmeasurable(OPEN)
        return points, fit_divider(list(filter(_is_resolved, points)))

    return next(iter(records)).remember(("divider", channel, tuple(record.info.name for record in records)), fit)


def _is_resolved(point: DividerPoint) -> bool:
    return point.ratio.value > RESOLVED * point.ratio.noise


def _checked_fit(records: Records, channel: str) -> tuple[list[DividerPoint], DividerFit]:
    """A shorted resistor looks like a perfect input, and an open one like a very bad one."""
    for rs in dict.fromkeys(record.step.wiring.series for record in records.of("divided")):
        divided = transfers(records, "divided", channel, series=str(rs))[-1]
        direct = transfer(records, "direct", channel, divided.frequency)
        if direct.resolved and (passed := divided.gain.value / direct.gain.value) > 0.9:
            added, own = divided.density / direct.gain.value, direct.density / direct.gain.value
            if lacks_thermal_noise(rs, divided.frequency, min(passed, 1.0), added, own):
                raise Unmeasurable(SHORTED)
    points, fit = _fit(records, channel)
    lost = any(fit.ratio(point) > 5 * point.ratio.ceiling().value for point in points)
    if lost or max(point.ratio.value for point in points if _is_resolved(point)) < 0.04:
        raise Unmeasurable(OPEN)
    if fit.misfit > WORST_MISFIT or fit.conductance.value < -5 * fit.conductance.sigma:
        raise Unmeasurable("the ratios do not fit R parallel to C; check the series networks and their relays")
    return list(filter(_is_resolved, points)), fit


def _chip(records: Records, fit: DividerFit) -> tuple[Uncertain, Uncertain]:
    assert records.bench is not None
    return fit.conductance, fit.capacitance - stray_capacitance(records.bench.fixture)


def _results(records: Records, frequencies: Iterable[float], fit: DividerFit) -> Iterator[Result]:
    conductance, capacitance = _chip(records, fit)
    for frequency in frequencies:
        at: Conditions = {"frequency": frequency}
        admittance, susceptance = (
            _admittance(conductance, capacitance, frequency),
            2 * math.pi * frequency * capacitance,
        )
        if admittance.value > 4 * max(admittance.sigma, conductance.sigma, susceptance.sigma):
            yield MAGNITUDE.measured(1 / admittance, at)
        else:
            yield MAGNITUDE.measured(Uncertain(1 / math.hypot(_most(conductance), _most(susceptance))), at, "lower")
    if conductance.value > 5 * conductance.sigma:
        yield RESISTANCE.measured(1 / conductance)
    else:
        yield RESISTANCE.measured(Uncertain(1 / _most(conductance)), bound="lower")
    if capacitance.value > 4 * capacitance.sigma:
        yield CAPACITANCE.measured(capacitance)
    else:
        yield CAPACITANCE.measured(Uncertain(_most(capacitance)), bound="upper")


def _admittance(conductance: Uncertain, capacitance: Uncertain, frequency: float) -> Uncertain:
    parts = (conductance, 2 * math.pi * frequency * capacitance)
    admittance = propagate(math.hypot, *parts)
    # Where one part is lost in the noise the slope to it is nil, yet it may still add in quadrature.
    hidden = sum(part.sigma**2 for part in parts if part.value < 3 * part.sigma)
    return admittance.plus("noise: unresolved part", hidden / max(admittance.value, 1e-300))


def _most(quantity: Uncertain) -> float:
    return max(quantity.value, 0.0) + quantity.expanded


def _drop_conditions(frequency: float, network: Network) -> Conditions:
    return {"frequency": frequency} | network_conditions("rs", network)


def _drop(records: Records, channel: str, network: Network, frequency: float, fit: DividerFit) -> Result:
    """As measured, with the fixture's strays in it."""
    assert records.bench is not None
    at = _drop_conditions(frequency, network)
    try:
        tones = transfers(records, "drop", channel, point=frequency, series=str(network))
        drop = 1 - mean([tone.gain / transfer(records, "direct", channel, tone.frequency).gain for tone in tones])
    except Unmeasurable as reason:
        return DROP.invalid(reason, at)
    values = (*series_values(records.bench.fixture, network), fit.conductance, fit.capacitance)
    expected = 1 - propagate(lambda *circuit: divider_ratio(frequency, *circuit), *values)
    slack = 2 * (drop - expected).expanded
    if drop.value < expected.value / 2 - slack:
        return DROP.invalid(SHORTED, at)
    if 1 - drop.value < (1 - expected.value) / 2 - slack:
        return DROP.invalid(OPEN, at)
    tolerances = {source: part for source, part in expected.parts.items() if source.endswith(f"@{network}")}
    return DROP.measured(drop + Uncertain(0.0, tolerances), at)


def _curves(records: Records, points: list[DividerPoint], fit: DividerFit) -> Iterator[Curve]:
    table = np.array([(p.frequency, p.resistance.value, p.ratio.value, p.ratio.expanded, fit.ratio(p)) for p in points])
    units = {"frequency": "Hz", "rs": "ohm", "ratio": "V/V", "uncertainty": "V/V", "fitted": "V/V"}
    yield Curve("zin.ratios", dict(zip(units, table.T, strict=True)), units)
    conductance, capacitance = (max(part.value, 0.0) for part in _chip(records, fit))
    if conductance or capacitance:
        grid = np.geomspace(table[:, 0].min(), table[:, 0].max(), 100)
        columns = {"frequency": grid, "magnitude": 1 / np.hypot(conductance, 2 * np.pi * grid * capacitance)}
        yield Curve("zin.fit", columns, {"frequency": "Hz", "magnitude": "ohm"})


PROCEDURE = Zin()
