"""The public names of labbench. The package loads them from here when the first is used."""

from instruments.drivers.scpi import ScpiInstrument
from instruments.errors import BenchError, LabbenchError, PassingFault, UsageError
from instruments.roles import (
    Board,
    Chamber,
    Converter,
    CurrentSource,
    Digitizer,
    Generator,
    GeneratorRange,
    Request,
    Supply,
    Switch,
    Trace,
)
from instruments.spec import Accuracy
from instruments.waveforms import Dc, Multisine, Sine, Square
from instruments.wiring import Network, Wiring
from labbench.api import Bench, judge, open_run, reanalyze, run, run_plan
from labbench.runs import Run
from labbench.verdicts import Judged, Judgement
from procedures.analysis.harmonics import measure_distortion
from procedures.analysis.spectrum import welch
from procedures.analysis.step_response import find_edge, measure_settling
from procedures.analysis.tones import fit_tones
from procedures.analysis.uncertain import Uncertain, Unmeasurable
from procedures.procedure import Procedure, Unsupported, option
from procedures.records import Event, Record, Records, Step
from procedures.results import Caution, Curve, Metric, Result
from procedures.session import Session

__all__ = [
    "Accuracy",
    "Bench",
    "BenchError",
    "Board",
    "Caution",
    "Chamber",
    "Converter",
    "CurrentSource",
    "Curve",
    "Dc",
    "Digitizer",
    "Event",
    "Generator",
    "GeneratorRange",
    "Judged",
    "Judgement",
    "LabbenchError",
    "Metric",
    "Multisine",
    "Network",
    "PassingFault",
    "Procedure",
    "Record",
    "Records",
    "Request",
    "Result",
    "Run",
    "ScpiInstrument",
    "Session",
    "Sine",
    "Square",
    "Step",
    "Supply",
    "Switch",
    "Trace",
    "Uncertain",
    "Unmeasurable",
    "Unsupported",
    "UsageError",
    "Wiring",
    "find_edge",
    "fit_tones",
    "judge",
    "measure_distortion",
    "measure_settling",
    "open_run",
    "option",
    "reanalyze",
    "run",
    "run_plan",
    "welch",
]
