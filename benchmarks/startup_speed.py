"""Whole processes against the floor: importing the libraries that any such tool needs.

python -m benchmarks.startup_speed
"""

import compileall
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FLOOR = ("-c", "import numpy, h5py, typer, rich.console, pyvisa")
COMMANDS = {
    "help": ("--help",),
    "cmrr": ("run", "cmrr", "--sim", "dae"),
    "all": ("run", "all", "--sim", "dae"),
}


def _seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def measure(rounds: int = 9) -> dict[str, float]:
    """Median wall seconds. The commands take turns, so that a change in the machine's speed hits them all."""
    for package in ("labbench", "procedures", "instruments"):  # as an install does, and did for the libraries
        compileall.compile_dir(Path(__file__).parent.parent / package, quiet=2)
    times: dict[str, list[float]] = {name: [] for name in ("floor", *COMMANDS)}
    with tempfile.TemporaryDirectory() as out:
        for _ in range(rounds + 1):
            times["floor"].append(_seconds(*FLOOR))
            for name, command in COMMANDS.items():
                times[name].append(_seconds("-m", "labbench", *command, *(("--out", out) * (name != "help"))))
    return {name: statistics.median(spent[1:]) for name, spent in times.items()}


if __name__ == "__main__":
    found = measure()
    for name, seconds in found.items():
        print(f"{name:6} {seconds:.3f} s, {seconds / found['floor']:.2f} times the floor")
