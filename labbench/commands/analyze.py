"""labbench analyze noise|thd FILE"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from labbench.commands import _shared as shared

ANALYSES = ("noise", "thd")


@dataclasses.dataclass(frozen=True)
class Options:
    file: Annotated[Path, typer.Argument(metavar="FILE")]
    rate: Annotated[str | None, typer.Option(metavar="Hz", help="Samples a second.")] = None
    gain: Annotated[str, typer.Option(metavar="V/V", help="Between the input and the samples.")] = "1"
    limits: shared.LimitsName = None
    out: shared.Out = Path("results")
    as_json: shared.Json = False


class _Analyses(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(ANALYSES)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        from procedures import catalog

        if cmd_name not in ANALYSES:
            return None
        procedure, common = catalog.find(cmd_name), shared.keyword_parameters(Options)

        def start(**values: Any) -> None:
            _analyze(cmd_name, Options(**{parameter.name: values.pop(parameter.name) for parameter in common}), values)

        own = shared.procedure_options(procedure, offline=True)
        return shared.make_command(cmd_name, f"{procedure.summary}.", start, common + own)


def _analyze(name: str, options: Options, written: dict[str, Any]) -> None:
    from instruments.errors import UsageError
    from labbench.captures.delimited import read_delimited
    from labbench.files.limit_files import load_limits
    from labbench.importing import import_run
    from labbench.parameters import parse_parameters
    from labbench.planning import Request
    from labbench.units import parse_quantity
    from procedures import catalog

    procedure = catalog.find(name)
    request = Request(procedure, parse_parameters(procedure, written))
    limits = None if options.limits in (None, "none") else load_limits(str(options.limits))
    capture = read_delimited(options.file)
    rate = parse_quantity(options.rate, "Hz") if options.rate else capture.rate
    if rate is None:
        if name != "thd":
            raise UsageError(f"{options.file} does not state its sample rate. Give it with --rate.")
        capture.warnings.append("The rate is unknown, so frequencies are in cycles a sample. --rate gives it.")
    gain = parse_quantity(options.gain, "V/V")
    run = import_run(options.file, capture.channels, rate or 1.0, gain, request, limits, options.out, capture.warnings)
    shared.conclude(run, as_json=options.as_json)


def register(app: typer.Typer) -> None:
    summary = "Measure a waveform that something else captured."
    app.add_typer(typer.Typer(cls=_Analyses, rich_markup_mode=None, no_args_is_help=True, help=summary), name="analyze")
