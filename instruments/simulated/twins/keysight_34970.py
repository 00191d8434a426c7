"""Twin of the Keysight 34970A on GPIB, with the modules of the reference fixture."""

from collections.abc import Callable

from instruments.simulated.fixture import MODULES, relay_numbers
from instruments.simulated.twins.scpi import Reply, ScpiTwin, command
from instruments.simulated.twins.scpi_syntax import Call, ScpiError
from instruments.simulated.wire import SERIAL_NUMBER

RELAY_TIME = 1 / 120
CHANNELS = frozenset(relay_numbers())


class Keysight34970Twin(ScpiTwin):
    identity = f"HEWLETT-PACKARD,34970A,{SERIAL_NUMBER},13-2-2"
    message_time = 3e-3
    closed: frozenset[int] = frozenset()
    on_move: Callable[[frozenset[int]], None] | None = None  # the fixture behind the relays

    def reset(self) -> None:
        self._move(frozenset())

    @command("ROUTe:CLOSe")
    def close(self, call: Call) -> None:
        self._move(self.closed.union(self._channels(call)))

    @command("ROUTe:OPEN")
    def open(self, call: Call) -> None:
        self._move(self.closed.difference(self._channels(call)))

    @command("ROUTe:CLOSe:EXCLusive")
    def close_exclusive(self, call: Call) -> None:
        slots = {channel // 100 for channel in self._channels(call)}
        self._move(frozenset(channel for channel in self.closed if channel // 100 not in slots))
        self.close(call)

    @command("ROUTe:CLOSe?")
    def is_closed(self, call: Call) -> Reply:
        return ",".join(str(int(channel in self.closed)) for channel in self._channels(call))

    @command("ROUTe:OPEN?")
    def is_open(self, call: Call) -> Reply:
        return ",".join(str(int(channel not in self.closed)) for channel in self._channels(call))

    @command("ROUTe:DONE?")
    def done(self, call: Call) -> Reply:
        return True

    @command("SYSTem:CPON")
    def power_on_state(self, call: Call) -> None:
        slot = None if call.text().upper() == "ALL" else self._slot(call)
        self._move(frozenset(channel for channel in self.closed if slot not in (None, channel // 100)))

    @command("SYSTem:CTYPe?")
    def module(self, call: Call) -> Reply:
        return f"HEWLETT-PACKARD,{MODULES[self._slot(call)]},0,1.0"

    def _slot(self, call: Call) -> int:
        return int(call.choice("100", "200", "300")) // 100

    def _channels(self, call: Call) -> list[int]:
        channels = call.channels()
        if not CHANNELS.issuperset(channels):
            raise ScpiError(112, "Channel list: channel number out of range")
        return channels

    def _move(self, closed: frozenset[int]) -> None:
        self.spend(RELAY_TIME * len(closed ^ self.closed))
        self.closed = closed
        if self.on_move:
            self.on_move(closed)


class KeysightDaq970Twin(Keysight34970Twin):
    """Its slots are numbered 1 to 3, and its modules have other names."""

    identity = f"Keysight Technologies,DAQ970A,{SERIAL_NUMBER},A.02.04-00.16-11.29-00.02-02-01"
    message_time = 0.5e-3

    def module(self, call: Call) -> Reply:
        return f"Keysight Technologies,DAQM{MODULES[self._slot(call)][2:]},0,1.0"

    def _slot(self, call: Call) -> int:
        return int(call.choice("1", "2", "3"))
