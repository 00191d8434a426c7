"""How long `labbench analyze` takes on a long CSV, against numpy.loadtxt merely reading it.

    python benchmarks/reading_speed.py [ROWS]

Times are CPU seconds, the best of three.
"""

import contextlib
import io
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it

import numpy as np

from labbench.cli import invoke

RATE = 1000.0
BLOCK = 100_000
ANALYSES = ("noise", "thd", "settling")


def write_capture(path: Path, rows: int, analysis: str) -> None:
    """Time and volts: noise, with a tone or a step where the analysis needs one."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("Time (s),CH1 (V)\n")
        for start in range(0, rows, BLOCK):
            times = np.arange(start, min(start + BLOCK, rows)) / RATE
            volts = random.normal(0, 1e-6, len(times))
            if analysis == "thd":
                volts += 1e-3 * np.sin(2 * np.pi * 10.3 * times) + 1e-6 * np.sin(2 * np.pi * 30.9 * times)
            elif analysis == "settling":
                volts -= 1e-3 * np.expm1(-(times / (rows / RATE) - 0.1).clip(0) * 50)
            file.write("%.6f,%.6e\n" * len(times) % tuple(np.column_stack((times, volts)).ravel().tolist()))


def cpu_seconds(action: Callable[[], object], repeats: int = 3) -> float:
    spent = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        spent.append(time.process_time() - start)
    return min(spent)


def analyze(path: Path, analysis: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = invoke(["analyze", analysis, str(path), "--out", str(path.parent / "out"), "--json"])
    assert code == 0, printed.getvalue()
    shutil.rmtree(path.parent / "out")


def measure(rows: int = 10_000_000, analysis: str = "noise") -> dict[str, float]:
    """`ratio` is to loadtxt, and `growth` to a tenth of the rows."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "capture.csv"
        write_capture(path, rows // 10 + 1, analysis)  # a round number would flatter the transforms
        tenth = cpu_seconds(lambda: analyze(path, analysis))
        write_capture(path, rows + 1, analysis)
        whole = cpu_seconds(lambda: analyze(path, analysis))
        loadtxt = cpu_seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
    return {"analyze": whole, "loadtxt": loadtxt, "ratio": whole / loadtxt, "growth": whole / tenth}


if __name__ == "__main__":
    count = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000
    for name in ANALYSES:
        print(f"{name:9}", "  ".join(f"{key} {value:.2f}" for key, value in measure(count, name).items()), flush=True)
