"""The JSON that scripts rely on. Keys may be added; none is ever renamed."""

import json
import sys
from typing import Any

from labbench.runs import Run
from labbench.verdicts import Judged, Judgement

SCHEMA = 1


def print_json(document: dict[str, Any]) -> None:
    """One line of ASCII, so that no console's width or code page can spoil it."""
    sys.stdout.write(json.dumps({"schema": SCHEMA} | document, allow_nan=False) + "\n")
    sys.stdout.flush()


def run_document(run: Run, judgement: Judgement) -> dict[str, Any]:
    header, progress = run.header, run.progress
    document = {
        "verdict": judgement.verdict,
        "simulated": header.simulated,
        "imported": header.imported is not None,
        "serial": header.serial,
        "lot": header.lot,
        "operator": header.operator,
        "file": str(run.path) if run.path else None,
        "started": header.started,
        "bench_time": progress.bench_time,
        "limits": header.limits.name if header.limits else None,
        "limits_not_run": judgement.limits_not_run,
        "calibration": header.calibration.id if header.calibration else None,
        "left_out": header.left_out,
        "records": len(run.records),
        "warnings": run.warnings,
        "results": [result_document(judged) for judged in judgement.results],
    }
    return document | ({"error": progress.error} if progress.error else {})


def result_document(judged: Judged) -> dict[str, Any]:
    result = judged.result
    return {
        "metric": result.metric,
        "channel": result.channel,
        "at": result.at,
        "value": result.value,
        "uncertainty": result.uncertainty,
        "unit": "1" if result.unit == "%" else result.unit,  # the value is a fraction, not a percentage
        "bound": result.bound,
        "invalid": result.invalid,
        "min": judged.min,
        "max": judged.max,
        "verdict": judged.verdict,
        "budget": result.budget,
    }
