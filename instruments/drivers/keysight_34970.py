"""Keysight 34970A switch mainframe, with 34903A relay or 34904A matrix modules."""

from instruments.drivers import replies
from instruments.drivers.scpi import ScpiInstrument
from instruments.roles import Switch


def _channel_list(relays: frozenset[int]) -> str:
    return f"(@{','.join(map(str, sorted(relays)))})"


class Keysight34970(ScpiInstrument, Switch):
    def prepare(self) -> None:
        self._closed: frozenset[int] | None = None  # relays latch, so at first their state is unknown

    def make_safe(self) -> None:
        self.write("SYST:CPON ALL")
        self.number("*OPC?", wait=1.0)
        self.check_errors()
        self._closed = frozenset()

    def connect(self, relays: frozenset[int]) -> None:
        if self._closed is None:
            self.make_safe()
        closed, self._closed = self._closed or frozenset(), None
        # The order within one list is not guaranteed, so each move finishes before the next.
        for verb, moving in (("OPEN", closed - relays), ("CLOS", relays - closed)):
            if moving:
                self.write(f"ROUT:{verb} {_channel_list(moving)}")
                self.number("*OPC?", wait=1.0)
        if closed != relays:
            self.check_errors()
            self._confirm(relays, closed | relays)
        self._closed = relays

    def _confirm(self, relays: frozenset[int], watched: frozenset[int]) -> None:
        states = self.ask(
            f"ROUT:CLOS? {_channel_list(watched)}", lambda reply: [replies.parse_boolean(s) for s in reply.split(",")]
        )
        if states != [relay in relays for relay in sorted(watched)]:
            actual = frozenset(relay for relay, state in zip(sorted(watched), states, strict=False) if state)
            raise self.differs("ROUT:CLOS", _channel_list(relays), _channel_list(actual))
