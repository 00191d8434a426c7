"""A model's RS-232 settings reach a real serial port, through PyVISA."""

import os
import select
import threading

import pytest
from msgspec.structs import replace

from instruments.connect import build_bench
from instruments.spec import InstrumentSpec
from tests.instruments.drivers.benches import OnTwin

termios = pytest.importorskip("termios")


@pytest.mark.parametrize(
    ("role", "model", "named", "baud", "two_stop_bits", "xon_xoff"),
    [("generator", "DS360", False, "B9600", True, False), ("switch", "34970A", True, "B57600", False, True)],
)
def test_over_a_pseudo_terminal(role, model, named, baud, two_stop_bits, xon_xoff):
    simulated = OnTwin(role, model).simulated
    port, (far, near), done = simulated.twins[role].connect(), os.openpty(), threading.Event()

    def serve():
        while not done.is_set():
            if select.select([far], [], [], 0.01)[0]:
                port.send(os.read(far, 4096))
                os.write(far, port.poll())

    instrument = InstrumentSpec(resource=f"ASRL{os.ttyname(near)}::INSTR", model=model if named else None)
    (thread := threading.Thread(target=serve)).start()
    try:
        driver = getattr(build_bench(replace(simulated.spec, **{role: instrument})), role)
        driver.open()
        driver.make_safe()
        incoming, _, control, _, speed, *_ = termios.tcgetattr(near)
        driver.close()
    finally:
        done.set()
        thread.join()
        os.close(far)
        os.close(near)
    assert model in driver.identity
    assert speed == getattr(termios, baud)
    assert (bool(control & termios.CSTOPB), bool(incoming & termios.IXON)) == (two_stop_bits, xon_xoff)
