"""Turns a wiring into closed relays, and into connections by hand for what has no relay."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from instruments.errors import UsageError, nearest
from instruments.roles import Switch
from instruments.spec import BenchSpec, BoardSpec
from instruments.wiring import SHORT, Drive, Network, NetworkPart, Switched, Wiring, find

DRIVEN = ("differential", "common", "supply")
LEADS_ALONE: tuple[Drive, ...] = ("shorted", "differential", "common", "load", "open")  # need no fixture
NONE = "none"  # the choice that leaves a topic's parts out
SHORTED = "shorted"  # the setting of a board's `input_mode` that shorts the inputs inside the chip


@dataclass(frozen=True)
class Connection:
    """One choice within a wiring: `topic` is what is being chosen, such as `series` or `mode gain`."""

    topic: str
    choice: str
    part: Switched | None = None
    by_hand: bool = False

    @property
    def relays(self) -> tuple[int, ...]:
        return self.part.relays if self.part and not self.by_hand else ()


@dataclass(frozen=True)
class Rewiring:
    connections: tuple[Connection, ...]  # all that are by hand in this step
    before: Mapping[str, str]  # the choice that hands last made, by topic

    @property
    def changes(self) -> tuple[Connection, ...]:
        return tuple(item for item in self.connections if self.before.get(item.topic) != item.choice)

    @property
    def needs_operator(self) -> bool:
        """A run with no operator takes it that no part was left in from an earlier one."""
        return any(self.before.get(item.topic, NONE) != item.choice for item in self.connections)


# Shows the operator what to connect, and returns when that is done.
Operator = Callable[[Rewiring], None]


def connections(spec: BenchSpec, wiring: Wiring, modes: Mapping[str, str], output: str) -> list[Connection]:
    """Raises UsageError if the fixture lacks a part."""
    board = spec.board
    found = list(_at_the_inputs(spec, wiring))
    inputs = board.modes.get(board.input_mode)
    if inputs and modes.get(board.input_mode, inputs.default) != inputs.default:  # the chip has let go of its pins
        found = [item for item in found if not item.by_hand]
    found += _choose(spec, "output", output, board.outputs.get(output), board.outputs.values(), optional=True)
    for name, value in modes.items():
        settings = board.modes[name].settings
        if settings[value].command is None:
            found += _choose(spec, f"mode {name}", value, settings[value], settings.values())
    return found


def shorting_modes(board: BoardSpec, wiring: Wiring) -> dict[str, str]:
    """The modes that make this wiring inside the chip, if it is a plain short and the chip can."""
    mode = board.modes.get(board.input_mode)
    plain = wiring == Wiring(attenuator=wiring.attenuator)
    return {board.input_mode: SHORTED} if plain and mode and SHORTED in mode.settings else {}


def is_by_hand(spec: BenchSpec, part: Switched | None) -> bool:
    return part is not None and not (part.relays and spec.switch)


def switches_live(spec: BenchSpec, before: Wiring, after: Wiring) -> bool:
    """Whether relays alone make this change, so that it can happen within a record."""
    first, second = ({c for c in connections(spec, w, {}, "signal") if c.by_hand} for w in (before, after))
    return first == second


def _at_the_inputs(spec: BenchSpec, wiring: Wiring) -> Iterator[Connection]:
    fixture = spec.fixture
    drives = fixture.drive or dict.fromkeys(LEADS_ALONE, Switched())
    yield from _choose(spec, "drive", wiring.drive, _has(drives.get(wiring.drive), wiring.drive), drives.values())
    if wiring.drive in DRIVEN:
        paths = [*fixture.attenuators, *filter(None, [fixture.direct])]
        if wiring.attenuator is None:
            yield from _choose(spec, "attenuator", "direct", _has(fixture.direct, "direct path"), paths)
        else:
            divider = fixture.attenuators[wiring.attenuator]
            name = f"{Network(resistance=divider.top)} : {Network(resistance=divider.bottom)}"
            yield from _choose(spec, "attenuator", name, divider, paths)
    for topic, bank, network in (("series", fixture.series, wiring.series), ("common", fixture.common, wiring.common)):
        part = find(bank, SHORT) if network == SHORT else _network(topic, bank, network)
        yield from _choose(spec, topic, NONE if network == SHORT else str(network), part, bank, optional=True)
    load = None if wiring.load is None else _network("loads", fixture.loads, wiring.load)
    yield from _choose(spec, "load", str(wiring.load), load, fixture.loads, optional=True)
    offset, taps = f"{wiring.offset * 1e3:g} mV", fixture.offsets
    tap = next((part for part in taps if math.isclose(part.value, wiring.offset)), None)
    yield from _choose(spec, "offset", offset, _has(tap, f"offset {offset}") if wiring.offset else None, taps, True)
    bypass = _has(fixture.bypass, "bypass") if wiring.bypass else None
    yield from _choose(spec, "bypass", "on", bypass, [fixture.bypass] if fixture.bypass else [], optional=True)
    channel = wiring.only_channel or ""
    selectors = fixture.channels or ({channel: Switched()} if channel and not fixture.drive else {})
    selector = _has(selectors.get(channel), f"selector for channel {channel}") if channel else None
    yield from _choose(spec, "channel", channel, selector, selectors.values(), optional=True)


def _choose(
    spec: BenchSpec, topic: str, choice: str, part: Switched | None, bank: Collection[Switched], optional: bool = False
) -> Iterator[Connection]:
    """The only part of its kind, if it has no relay and cannot be left out, is wired for good."""
    by_hand = is_by_hand(spec, part)
    if by_hand and not optional and len(bank) == 1:
        yield Connection(topic, choice, part)
        return
    if part is not None:
        yield Connection(topic, choice, part, by_hand)
    if not by_hand and any(is_by_hand(spec, other) for other in bank):
        yield Connection(topic, NONE, None, by_hand=True)


def _has(part: Switched | None, name: str) -> Switched:
    if part is None:
        raise UsageError(f"The fixture has no '{name}' connection. Add it under [fixture] in the bench file.")
    return part


def _network(key: str, bank: tuple[NetworkPart, ...], network: Network) -> NetworkPart:
    if part := find(bank, network):
        return part
    others = f" {nearest(str(network), [str(part.value) for part in bank])}" if bank else ""
    raise UsageError(
        f"The fixture has no {key.replace('loads', 'load')} network {network}.{others} "
        f'To use this one, add it to the bench file: [[fixture.{key}]] value = "{network}".'
    )


def no_terminal(by_hand: Sequence[Connection]) -> UsageError:
    topics = ", ".join(dict.fromkeys(item.topic for item in by_hand if item.choice != NONE))
    return UsageError(
        f"This run must be wired by hand ({topics}), and there is no terminal to ask on. "
        "Run it from a terminal, or give those parts relays and a [switch] in the bench file."
    )


class Fixture:
    def __init__(self, switch: Switch | None, operator: Operator | None) -> None:
        self._switch = switch
        self.operator = operator
        self._by_hand: dict[str, str] = {}

    def needs_hands(self, wanted: list[Connection]) -> bool:
        """Whether the operator has to change something, so that the outputs must be off first."""
        rewiring = self._rewiring(wanted)
        return bool(rewiring.changes) if self.operator else rewiring.needs_operator

    def connect(self, wanted: list[Connection]) -> None:
        if self.needs_hands(wanted):
            rewiring = self._rewiring(wanted)
            if self.operator is None:
                raise no_terminal(rewiring.changes)
            if self._switch:
                self._switch.connect(frozenset())
            self.operator(rewiring)
            self._by_hand |= {item.topic: item.choice for item in rewiring.connections}
        if self._switch:
            self._switch.connect(frozenset(relay for connection in wanted for relay in connection.relays))

    def _rewiring(self, wanted: list[Connection]) -> Rewiring:
        by_hand = [item for item in wanted if item.by_hand]
        topics = {item.topic for item in by_hand}
        if "drive" in topics and "channel" not in topics and "channel" in self._by_hand:  # a selection with bare leads
            by_hand.append(Connection("channel", NONE, None, by_hand=True))
        return Rewiring(tuple(by_hand), dict(self._by_hand))
