"""The `bench` fixture. pytest loads this into every suite, so nothing else is imported until a test asks for it."""

from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from labbench.api import Bench

_USED = pytest.StashKey[str]()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("labbench", "the bench fixture of labbench")
    group.addoption("--labbench-bench", metavar="FILE", help="run on this real bench, and not the simulated one")
    group.addoption("--labbench-sim", metavar="CHIP", help="the chip to simulate (default: dae)")
    group.addoption("--labbench-seed", metavar="N", type=int, help="which simulated part")
    group.addoption("--labbench-serial", metavar="TEXT", help="the part's serial")
    group.addoption("--labbench-out", metavar="DIR", help="keep the runs here (default for a real bench: results)")


@pytest.fixture(name="bench")
def _bench(request: pytest.FixtureRequest, tmp_path: Path) -> "Bench":
    """A labbench.Bench: simulated, unless --labbench-bench names a real one."""
    from labbench.api import Bench

    config, here = request.config, request.config.invocation_params.dir
    file, chip, seed, serial, out = (
        config.getoption(f"labbench_{key}") for key in ("bench", "sim", "seed", "serial", "out")
    )
    if file and (chip or seed is not None):
        pytest.exit("--labbench-bench names a real bench. Leave out --labbench-sim and --labbench-seed, or it.", 4)
    chip = chip or "dae"
    if file:
        bench = Bench(here / file, serial=serial, out=here / (out or "results"))
    else:
        chip = here / chip if (here / chip).is_file() else chip
        bench = Bench(sim=chip, seed=seed, serial=serial, out=here / out if out else tmp_path / "results")
    config.stash[_USED] = f"{file or chip}{', SIMULATED' * bench.simulated}"
    return bench


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
    if _USED in config.stash:
        terminalreporter.write_line(f"labbench: the bench was {config.stash[_USED]}")
