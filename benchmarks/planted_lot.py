"""Screens a simulated lot with planted defects, and compares `labbench lot` with what was planted.

python -m benchmarks.planted_lot [PARTS]
"""

import random
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import tomli_w

import labbench
from labbench.production.lot import summarize

# By the one metric of the `dae` limits that each breaks.
DEFECTS = {
    "cmrr.ratio": {"amplifier": {"cmrr": "91 dB"}},
    "noise.rms": {"amplifier": {"flicker_corner": "25 Hz"}},
    "zin.magnitude": {"amplifier": {"input_resistance": "600 Mohm"}},
    "gain.highpass": {"amplifier": {"highpass": "0.65 Hz"}},
    "thd.total": {"amplifier": {"hd3": "-47 dB"}},
    "eti.range": {"impedance": {"current": "24 nA"}},
}
SHARES = (0.06, 0.045, 0.03, 0.02, 0.015, 0.01)


@dataclass
class Comparison:
    planted: Counter[str]
    found: Counter[str]
    planted_yield: float
    found_yield: float | None
    escapes: list[str]
    false_rejects: list[str]


def compare(parts: int, folder: Path, defects: list[str] | None = None) -> Comparison:
    """Every part also has the chip's ordinary spread, and a bench of its own seed."""
    if defects is None:
        defects = [metric for metric, share in zip(DEFECTS, SHARES, strict=True) for _ in range(round(share * parts))]
    truth: list[str | None] = [*defects, *[None] * (parts - len(defects))]
    random.Random(0).shuffle(truth)
    escapes, false_rejects = [], []
    for seed, defect in enumerate(truth, 1):
        chip = folder / "chip.toml"
        chip.write_text(tomli_w.dumps({"extends": "dae"} | DEFECTS.get(defect or "", {})))
        bench = labbench.Bench(
            sim=chip, seed=seed, serial=f"P{seed}", limits="dae", screen=True, out=folder / "results"
        )
        passed = bench.run_plan("core").verdict == "pass"
        escapes += [f"P{seed}"] * (passed and defect is not None)
        false_rejects += [f"P{seed}"] * (not passed and defect is None)
    lot = summarize([folder / "results"])
    found = Counter({cause.metric: cause.parts for cause in lot.pareto})
    return Comparison(
        Counter(defects), found, 1 - len(defects) / parts, lot.overall.first_pass_share, escapes, false_rejects
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        outcome = compare(int(sys.argv[1]) if len(sys.argv) > 1 else 200, Path(scratch))
    print("| | Planted | Found |\n|---|---|---|")
    print(f"| Yield | {outcome.planted_yield:.1%} | {outcome.found_yield:.1%} |")
    for metric in outcome.planted | outcome.found:
        print(f"| `{metric}` | {outcome.planted[metric]} | {outcome.found[metric]} |")
    print(f"\nEscapes: {outcome.escapes or 'none'}. False rejects: {outcome.false_rejects or 'none'}.")
    sys.exit(outcome.planted != outcome.found or bool(outcome.escapes))
