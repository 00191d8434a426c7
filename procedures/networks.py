"""The fixture's networks as an analysis needs them: as conditions of a result, and with their tolerances."""

from instruments.wiring import FixtureSpec, Network, NetworkPart, find
from procedures.analysis.uncertain import Uncertain, rectangular
from procedures.results import Conditions

CAPACITOR_KEYS = {"rs": "cs", "load": "cp"}  # the key of `at` for the capacitor across each kind of resistor


def network_conditions(key: str, network: Network) -> Conditions:
    if network.capacitance:
        return {key: network.resistance, CAPACITOR_KEYS[key]: network.capacitance}
    return {key: network.resistance}


def toleranced(bank: tuple[NetworkPart, ...], network: Network, what: str) -> tuple[Uncertain, Uncertain]:
    """Resistance and capacitance."""
    part = find(bank, network) or NetworkPart(value=network)
    return (
        Uncertain.relative(network.resistance, {f"fixture: {what} resistor @{network}": rectangular(part.tolerance)}),
        Uncertain.relative(
            network.capacitance, {f"fixture: {what} capacitor @{network}": rectangular(part.capacitor_tolerance)}
        ),
    )


def series_values(fixture: FixtureSpec, network: Network) -> tuple[Uncertain, Uncertain]:
    """With the stray capacitance across the resistor."""
    resistance, capacitance = toleranced(fixture.series, network, "series")
    stray = Uncertain(
        fixture.shunt_capacitance, {"fixture: capacitance across Rs": rectangular(fixture.shunt_tolerance)}
    )
    return resistance, capacitance + stray


def stray_capacitance(fixture: FixtureSpec) -> Uncertain:
    return Uncertain(fixture.stray_capacitance, {"fixture: stray capacitance": rectangular(fixture.stray_tolerance)})
