"""How long `labbench analyze` takes on a long CSV, against numpy.loadtxt merely reading it.

    python -m benchmarks.reading_speed [ROWS]

Each is a whole process, and the best of five. They take turns, so that a change in the machine's speed hits them all.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RATE = 1000.0
BLOCK = 100_000
ANALYSES = ("noise", "thd", "settling")
LOADTXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1)"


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


def seconds(*arguments: str | Path) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def measure(rows: int, analysis: str) -> list[float]:
    """Wall seconds: to analyze a thousandth of the rows, a tenth, and all; and for loadtxt to read all."""
    with tempfile.TemporaryDirectory() as folder:
        out, paths, rounds = Path(folder, "out"), [], []
        for share in (1000, 10, 1):
            paths.append(Path(folder, f"{share}.csv"))
            write_capture(paths[-1], rows // share + 1, analysis)  # a round number would flatter the transforms
        for _ in range(5):
            analyzing = [seconds("-m", "labbench", "analyze", analysis, path, "--out", out) for path in paths]
            rounds.append([*analyzing, seconds("-c", LOADTXT, paths[-1])])
            shutil.rmtree(out)
    return np.min(rounds, axis=0).tolist()


if __name__ == "__main__":
    count = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000
    print("| Analysis | `analyze` | `numpy.loadtxt` | Ratio | Against a tenth of the rows | The same, less the start |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in ANALYSES:
        start, tenth, whole, loadtxt = measure(count, name)
        growth = f"{whole / tenth:.1f} times | {(whole - start) / (tenth - start):.1f} times"
        print(f"| {name} | {whole:.1f} s | {loadtxt:.1f} s | {whole / loadtxt:.2f} | {growth} |", flush=True)
