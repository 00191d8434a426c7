"""Puts the twins and the circuit together, and writes the bench description that a user would write for them."""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from instruments.clock import Clock, VirtualClock
from instruments.errors import UsageError
from instruments.simulated import fixture
from instruments.simulated.chip import ChipSpec
from instruments.simulated.circuit import Circuit, outputs
from instruments.simulated.draws import Draws
from instruments.simulated.twins import bridge, make_twin
from instruments.simulated.twins.keysight_34970 import Keysight34970Twin
from instruments.simulated.wire import Twin, TwinLink
from instruments.spec import ROLES, BenchSpec, BoardSpec, ImpedanceChannel, InstrumentSpec, Mode, Setting, Simulation
from instruments.wiring import Switched

IN_PROCESS = "in-process"


class SimulatedBench:
    def __init__(self, chip: ChipSpec, seed: int = 0, clock: Clock | None = None) -> None:
        self.clock = clock or VirtualClock()
        self.circuit = Circuit(chip, Draws(seed), self.clock)
        models = {role: model for role in ROLES if (model := getattr(chip.bench, role))}
        self.twins: dict[str, Twin] = {role: make_twin(self.circuit, role, model) for role, model in models.items()}
        if chip.converter:
            self.twins["board"] = bridge.BridgeTwin(self.circuit, chip.converter)
        relays = fixture.relay_numbers()
        try:
            fixture_spec = fixture.reference_fixture(chip.fixture, chip.channels, relays)
            board = _board(chip, relays)
        except (StopIteration, RuntimeError):
            raise UsageError(f"Chip '{chip.name}' has more modes than the simulated switch has relays.") from None
        instruments = {role: InstrumentSpec(model=model, resource=IN_PROCESS) for role, model in models.items()}
        self.spec = replace(
            BenchSpec(board=board, fixture=fixture_spec),
            name=f"simulated {chip.name}",
            mains=chip.bench.mains,
            simulation=Simulation(chip=chip.name, seed=seed),
            **instruments,
        )
        switch = self.twins.get("switch")
        if isinstance(switch, Keysight34970Twin):
            switch.on_move = self.move_relays

    def link(self, role: str) -> TwinLink:
        return TwinLink(self.twins[role], self.clock)

    def served_spec(self, ports: Mapping[str, int], speed: float) -> BenchSpec:
        instruments = {
            role: replace(spec, resource=f"TCPIP::127.0.0.1::{ports[role]}::SOCKET")
            for role, spec in self.spec.instruments().items()
        }
        board = self.spec.board
        if "board" in ports:
            board = replace(board, port=f"socket://127.0.0.1:{ports['board']}")
        simulation = Simulation(chip=self.circuit.chip.name, seed=self.circuit.draws.seed, speed=speed)
        return replace(self.spec, board=board, simulation=simulation, **instruments)

    def move_relays(self, closed: frozenset[int]) -> None:
        def is_on(part: Switched) -> bool:
            return bool(part.relays) and closed.issuperset(part.relays)

        board = self.spec.board
        self.circuit.change(fixture=fixture.connected(self.spec.fixture, closed, self.circuit.draws))
        self.circuit.analog_output = next((name for name, part in board.outputs.items() if is_on(part)), "signal")
        for name, mode in board.modes.items():
            for value, setting in mode.settings.items():
                if is_on(setting):
                    self.circuit.set_modes({name: value})


def _board(chip: ChipSpec, relays: Iterator[int]) -> BoardSpec:
    def setting(name: str, value: str) -> Setting:
        return Setting(command=f"mode {name} {value}") if chip.converter else Setting(relays=(next(relays),))

    board = BoardSpec(
        name=chip.name,
        max_input=chip.board.max_input,
        supply=chip.board.supply,
        max_supply=chip.board.max_supply or round(1.1 * chip.board.supply, 6),
        current_limit=chip.board.current_limit,
        inputs=chip.board.inputs,
        modes={
            name: Mode(default=mode.default, settings={value: setting(name, value) for value in mode.settings})
            for name, mode in chip.modes.items()
        },
        impedance=None
        if chip.impedance is None
        else ImpedanceChannel(
            frequency=chip.impedance.frequency,
            series_resistance=chip.impedance.series_resistance,
            modes=chip.board.impedance_modes,
        ),
    )
    if chip.converter:
        stream, accuracy = bridge.protocol(chip, chip.converter), {"clock": _clock_tolerance(chip)}
        return replace(board, kind="serial", port=IN_PROCESS, stream=stream, accuracy=accuracy)
    further = {name: Switched(relays=(next(relays),)) for name in outputs(chip) if name != "signal"}
    clock = {"clock": _clock_tolerance(chip)} if chip.bench.clock_error else {}
    return replace(board, outputs=further, accuracy=clock)


def _clock_tolerance(chip: ChipSpec) -> float:
    return max(chip.converter.clock_tolerance if chip.converter else 0.0, 1.25 * abs(chip.bench.clock_error or 0.0))
