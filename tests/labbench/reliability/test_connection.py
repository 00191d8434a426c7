"""A bench that cannot be reached is named, and what can be reached is still switched off."""

import socket

from msgspec.structs import replace

from tests.labbench.reliability.benches import QUICK, ask, outputs, served, write_bench


def test_a_refused_connection_is_an_error_and_the_rest_is_made_safe(labbench):
    with served() as server, socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        resource = f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        write_bench(replace(server.spec, switch=replace(server.spec.switch, resource=resource)))
        for command in (QUICK, ("bench", "safe")):
            assert [ask(server, role, b"OUTP ON;*OPC?") for role in ("generator", "supply")] == [b"1", b"1"]
            done = labbench(*command, "--json")
            assert (done.code, done.json["verdict"]) == (3, "error") and f"switch at {resource}" in done.json["error"]
            assert "COULD NOT CONFIRM that the switch" in done.err and outputs(server) == [b"0", b"0"]
