"""Turns a wiring into closed relays, and into instructions for what has no relay."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from instruments.errors import UsageError, nearest
from instruments.roles import Switch
from instruments.spec import BenchSpec
from instruments.wiring import SHORT, Network, NetworkPart, Switched, Wiring, find

DRIVEN = ("differential", "common", "supply")


@dataclass(frozen=True)
class Connection:
    """One choice within a wiring: `topic` is what is being chosen, such as `series` or `mode gain`."""

    topic: str
    choice: str
    relays: tuple[int, ...]


# Shows the operator the connections to make by hand, as choice by topic, and returns when they are made.
Operator = Callable[[Mapping[str, str]], None]


def connections(spec: BenchSpec, wiring: Wiring, modes: Mapping[str, str], output: str) -> list[Connection]:
    """Raises UsageError if the fixture lacks a part."""
    fixture = spec.fixture
    parts: list[tuple[str, str, Switched | None]] = [("drive", wiring.drive, fixture.drive.get(wiring.drive))]
    if wiring.drive in DRIVEN:
        if wiring.attenuator is None:
            parts.append(("attenuator", "direct", fixture.direct))
        else:
            divider = fixture.attenuators[wiring.attenuator]
            name = f"{Network(resistance=divider.top)} : {Network(resistance=divider.bottom)}"
            parts.append(("attenuator", name, divider))
    for topic, bank, network in (("series", fixture.series, wiring.series), ("common", fixture.common, wiring.common)):
        if network != SHORT or find(bank, SHORT):
            parts.append((topic, str(network), _network(topic, bank, network)))
    if wiring.load is not None:
        parts.append(("load", str(wiring.load), _network("load", fixture.loads, wiring.load)))
    if wiring.offset:
        tap = next((part for part in fixture.offsets if math.isclose(part.value, wiring.offset)), None)
        parts.append(("offset", f"{wiring.offset * 1e3:g} mV", tap))
    if wiring.bypass:
        parts.append(("bypass", "on", fixture.bypass))
    if wiring.only_channel:
        parts.append(("channel", wiring.only_channel, fixture.channels.get(wiring.only_channel)))
    if output in spec.board.outputs:
        parts.append(("output", output, spec.board.outputs[output]))
    for name, value in modes.items():
        setting = spec.board.modes[name].settings[value]
        if setting.command is None:
            parts.append((f"mode {name}", value, setting))
    for topic, choice, part in parts:
        if part is None:
            raise UsageError(f"The fixture has no {topic} '{choice}'. Add it under [fixture] in the bench file.")
    return [Connection(topic, choice, part.relays) for topic, choice, part in parts if part is not None]


def _network(topic: str, bank: tuple[NetworkPart, ...], network: Network) -> NetworkPart:
    if part := find(bank, network):
        return part
    raise UsageError(
        f"The fixture has no {topic} network {network}. {nearest(str(network), [str(p.value) for p in bank])} "
        "Choose one that it has, or add this one under [fixture] in the bench file."
    )


class Fixture:
    def __init__(self, switch: Switch | None, operator: Operator | None) -> None:
        self._switch = switch
        self._operator = operator
        self._by_hand: dict[str, str] = {}

    def needs_hands(self, wanted: list[Connection]) -> bool:
        """Whether the operator has to change something, so that the outputs must be off first."""
        return self._manual(wanted) != self._by_hand

    def connect(self, wanted: list[Connection]) -> None:
        if self.needs_hands(wanted):
            manual = self._manual(wanted)
            if self._operator is None:
                raise UsageError(
                    "This step must be wired by hand, and there is no terminal to ask on. "
                    "Run it from a terminal, or give these parts relays in the bench file: " + ", ".join(manual)
                )
            self._operator(manual)
            self._by_hand = manual
        if self._switch:
            self._switch.connect(frozenset(relay for connection in wanted for relay in connection.relays))

    def _manual(self, wanted: list[Connection]) -> dict[str, str]:
        return {item.topic: item.choice for item in wanted if not (item.relays and self._switch)}
