"""Input impedance by divider: how much of a tone is lost across a known resistor in series with one input."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.wiring import SHORT, FixtureSpec, Network, Wiring
from procedures import transfer
from procedures.analysis.divider import DividerFit, DividerPoint, divider_ratio, fit_divider
from procedures.analysis.uncertain import Uncertain, Unmeasurable, propagate
from procedures.level import DIFFERENTIAL, Level, find_level
from procedures.networks import series_values, stray_capacitance
from procedures.procedure import Procedure, Unsupported, option
from procedures.records import Records
from procedures.results import Caution, Conditions, Curve, Finding, Metric
from procedures.session import Session

MAGNITUDE = Metric("zin.magnitude", "ohm", "one input to ground, fixture removed", ("frequency",))
RESISTANCE = Metric("zin.resistance", "ohm", "the parallel R that fits")
CAPACITANCE = Metric("zin.capacitance", "F", "the parallel C that fits")

FIRST_GUESS = 100e6
SCOUT_FREQUENCIES = (3.0, 37.0)
LOWEST_SUPPORT, HIGHEST_SUPPORT = 0.25, 830.0
WORST_MISFIT = 0.05


@dataclass(frozen=True)
class Parameters:
    frequencies: tuple[float, ...] = option(
        (1.0, 10.0, 50.0), "Hz", "Where to report the impedance", condition="frequency", minimum=0.01
    )
    rs: tuple[Network, ...] | None = option(None, "ohm", "Series networks to choose from; by default every resistor")
    target: float = option(0.006, "%", "Record until noise adds no more than this to a ratio", minimum=1e-4)
    duration: float = option(60.0, "s", "The longest to record one point", minimum=1.0, maximum=3600.0)


class Zin(Procedure[Parameters]):
    name = "zin"
    summary = "Input impedance over frequency, with its R and C"
    parameters = Parameters
    metrics = (MAGNITUDE, RESISTANCE, CAPACITANCE)

    def check(self, bench: Bench, parameters: Parameters) -> None:
        if not _choices(bench.spec.fixture, parameters):
            raise Unsupported("zin needs a series resistor. Add one under [[fixture.series]] in the bench file.")
        transfer.check_frequencies(bench, parameters.frequencies)

    def wirings(self, bench: Bench, parameters: Parameters) -> list[Wiring]:
        return [DIFFERENTIAL, *(replace(DIFFERENTIAL, series=rs) for rs in _choices(bench.spec.fixture, parameters))]

    def acquire(self, session: Session, parameters: Parameters) -> None:
        level = find_level(session)
        choices = _choices(session.bench.spec.fixture, parameters)

        # Scout with one resistor at two frequencies, and again if it was far from the input's impedance.
        conductance, capacitance, tried = 1 / FIRST_GUESS, 0.0, set()
        while (rs := _nearest(choices, SCOUT_FREQUENCIES[0], conductance, capacitance)) not in tried:
            tried.add(rs)
            _divide(session, level, dict.fromkeys(SCOUT_FREQUENCIES, (rs, 1.0)), 0.02, 3.0)
            conductance, capacitance = _estimate(session, rs)

        # R shows well below the input's own corner and C well above it, so points there join the requested ones.
        corner = conductance / (2 * math.pi * capacitance) if capacitance else math.inf
        highest = min(HIGHEST_SUPPORT, 0.9 * transfer.highest_frequency(session.bench))
        support = [max(corner / 2, LOWEST_SUPPORT), min(3 * corner, highest)]
        frequencies = {*parameters.frequencies}
        frequencies |= {float(f"{support[0]:.2g}")} if support[0] < 0.7 * min(frequencies) else set()
        frequencies |= {float(f"{support[1]:.2g}")} if support[1] > 1.4 * max(frequencies) else set()
        points = {}
        for frequency in sorted(frequencies):
            rs = _nearest(choices, frequency, conductance, capacitance)
            points[frequency] = (rs, divider_ratio(frequency, rs.resistance, rs.capacitance, conductance, capacitance))
        _divide(session, level, points, parameters.target / 2, parameters.duration)

    def analyze(self, records: Records, parameters: Parameters, channel: str) -> Iterator[Finding]:
        assert records.bench is not None
        points = _points(records, channel)
        fit = fit_divider(points)
        if fit.misfit > WORST_MISFIT or fit.conductance.value < -5 * fit.conductance.sigma:
            raise Unmeasurable("the ratios do not fit R parallel to C; check the series networks and their relays")
        if fit.misfit > 0.005:
            yield Caution(f"the ratios depart by {fit.misfit:.1%} from R parallel to C; the uncertainty allows for it")
        conductance, capacitance = fit.conductance, fit.capacitance - stray_capacitance(records.bench.fixture)

        for frequency in parameters.frequencies:
            at: Conditions = {"frequency": frequency}
            susceptance = 2 * math.pi * frequency * capacitance
            admittance = propagate(lambda g, b: math.hypot(max(g, 0), max(b, 0)), conductance, susceptance)
            if admittance.value > 3 * max(admittance.sigma, conductance.sigma, susceptance.sigma):
                # Where one part is lost in the noise the slope to it is nil, yet it may still add in quadrature.
                hidden = min(conductance.sigma, susceptance.sigma) ** 2 + (conductance.sigma**2) * (
                    conductance.value < 0
                )
                admittance = admittance.plus("noise: unresolved part", hidden / admittance.value)
                yield MAGNITUDE.measured(1 / admittance, at)
            else:
                yield MAGNITUDE.measured(Uncertain(1 / math.hypot(_most(conductance), _most(susceptance))), at, "lower")
        if conductance.value > 5 * conductance.sigma:
            yield RESISTANCE.measured(1 / conductance)
        else:
            yield RESISTANCE.measured(Uncertain(1 / _most(conductance)), bound="lower")
        if capacitance.value > 3 * capacitance.sigma:
            yield CAPACITANCE.measured(capacitance)
        else:
            yield CAPACITANCE.measured(Uncertain(_most(capacitance)), bound="upper")
        yield from _curves(points, fit, max(conductance.value, 0.0), max(capacitance.value, 0.0))

    def expected_time(self, parameters: Parameters) -> float:
        return 30 + sum(max(10 / frequency, 6) for frequency in parameters.frequencies)


def _choices(fixture: FixtureSpec, parameters: Parameters) -> list[Network]:
    resistors = [part.value for part in fixture.series if not part.value.capacitance]
    return [network for network in parameters.rs or resistors if network != SHORT]


def _nearest(choices: list[Network], frequency: float, conductance: float, capacitance: float) -> Network:
    admittance = max(math.hypot(conductance, 2 * math.pi * frequency * capacitance), 1e-15)
    return min(choices, key=lambda network: abs(math.log(abs(network.impedance(frequency)) * admittance)))


def _divide(
    session: Session, level: Level, points: dict[float, tuple[Network, float]], target: float, longest: float
) -> None:
    """`points` gives the network and the expected ratio at each frequency."""
    for frequency in points:
        for tone in transfer.candidates(session.records, frequency)[-2:]:
            step = transfer.tone_step("direct", DIFFERENTIAL, tone, level.amplitude, level.peak)
            transfer.measure(session, step, target / 2, longest / 2)
    for frequency, (rs, ratio) in points.items():
        # An equal amplitude cancels the generator's errors; a larger one pays only when much is lost.
        amplitude = level.amplitude if ratio > 0.7 else float(f"{level.amplitude / max(ratio, 0.2):.2g}")
        amplitude = min(amplitude, session.largest_amplitude)
        for tone in transfer.candidates(session.records, frequency)[-2:]:  # a large Rs always picks up hum
            step = transfer.tone_step("divided", replace(DIFFERENTIAL, series=rs), tone, amplitude, level.peak)
            transfer.measure(session, replace(step, settle=2 * step.settle), target, longest)


def _estimate(session: Session, rs: Network) -> tuple[float, float]:
    """Conductance and capacitance at their likely largest, from the first channel that gives them."""
    for channel in session.channels:
        try:
            fit = fit_divider(_points(session.records, channel))
        except Unmeasurable:
            continue
        return max(fit.conductance.value, fit.conductance.sigma), max(fit.capacitance.value, fit.capacitance.sigma)
    return 100 / rs.resistance, 0.0  # nothing came through, so the input is far below this resistor


def _points(records: Records, channel: str) -> list[DividerPoint]:
    assert records.bench is not None
    points = []
    for rs in dict.fromkeys(record.step.wiring.series for record in records.of("divided")):
        for divided in transfer.transfers(records, "divided", channel, series=str(rs)):
            direct = transfer.transfer(records, "direct", channel, divided.frequency)
            if divided.resolved and direct.resolved:
                ratio = divided.gain / direct.gain
                points.append(DividerPoint(divided.frequency, ratio, *series_values(records.bench.fixture, rs)))
    return points


def _most(quantity: Uncertain) -> float:
    return max(quantity.value, 0.0) + quantity.expanded


def _curves(points: list[DividerPoint], fit: DividerFit, conductance: float, capacitance: float) -> Iterator[Curve]:
    def fitted(p: DividerPoint) -> float:
        rs, cs = p.resistance.value, p.capacitance.value
        return divider_ratio(p.frequency, rs, cs, fit.conductance.value, fit.capacitance.value)

    table = np.array([(p.frequency, p.resistance.value, p.ratio.value, p.ratio.expanded, fitted(p)) for p in points])
    units = {"frequency": "Hz", "rs": "ohm", "ratio": "V/V", "uncertainty": "V/V", "fitted": "V/V"}
    yield Curve("zin.ratios", dict(zip(units, table.T, strict=True)), units)
    if conductance or capacitance:
        grid = np.geomspace(table[:, 0].min(), table[:, 0].max(), 100)
        columns = {"frequency": grid, "magnitude": 1 / np.hypot(conductance, 2 * np.pi * grid * capacitance)}
        yield Curve("zin.fit", columns, {"frequency": "Hz", "magnitude": "ohm"})


PROCEDURE = Zin()
