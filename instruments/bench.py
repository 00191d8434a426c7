"""A bench as procedures see it: instruments by role."""

from dataclasses import dataclass

from instruments.clock import Clock
from instruments.fixture import Fixture
from instruments.roles import Board, Chamber, CurrentSource, Digitizer, Generator, Instrument, Supply, Switch
from instruments.spec import BenchSpec

# Stimulus first, then relays, then the supply: a chip must never be driven while it is unpowered.
SAFE_ORDER = ("generator", "current_source", "switch", "supply", "board", "digitizer", "chamber")


@dataclass
class Bench:
    spec: BenchSpec
    clock: Clock
    board: Board
    fixture: Fixture
    generator: Generator | None = None
    digitizer: Digitizer | None = None
    supply: Supply | None = None
    switch: Switch | None = None
    chamber: Chamber | None = None
    current_source: CurrentSource | None = None

    def instruments(self) -> dict[str, Instrument]:
        """By role, in the order in which they are made safe."""
        return {role: instrument for role in SAFE_ORDER if (instrument := getattr(self, role))}

    def identities(self) -> dict[str, str]:
        return {role: instrument.identity for role, instrument in self.instruments().items()}
