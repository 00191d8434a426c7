"""labbench run ... --loop"""

import sys
from collections.abc import Callable, Iterator
from typing import NoReturn

import typer

from instruments.errors import UsageError
from labbench.commands._attending import Attendant
from labbench.commands._reporting import report_on
from labbench.commands._run_options import Options
from labbench.jobs import Labels
from labbench.output.banner import print_part
from labbench.output.json_output import print_json, run_document
from labbench.production.loop import Tally, measure_parts, serials_from
from labbench.running import Sitting
from labbench.verdicts import EXIT_CODES


def loop(sitting_for: Callable[[int], Sitting], options: Options, attendant: Attendant) -> NoReturn:
    """Exits with the worst verdict among the parts' last attempts."""
    if options.serial is not None:
        raise UsageError("--loop reads the serials from the input, one a line. Leave out --serial.")
    tally, labels = Tally(), Labels(lot=options.lot, operator=options.operator)
    simulated_part = sitting_for if options.sim else None
    try:
        for run in measure_parts(serials_from(_lines()), sitting_for(0), labels, attendant.watching, simulated_part):
            tally.add(run.header.serial or "", run.verdict)
            if options.as_json:
                print_json(run_document(run, run.judgement()) | {"parts": tally.parts, "passed": tally.passed})
            else:
                print_part(run, tally)
            plots = options.plots / run.path.stem if options.plots and run.path else None
            report_on(run, options.report, plots, options.plot_format)
    except KeyboardInterrupt as interrupt:
        raise typer.Exit(128 + getattr(interrupt, "signal", 2)) from None
    if not tally.verdicts:
        raise UsageError("No serial was read, so no part was measured. Type, scan or pipe in one a line.")
    raise typer.Exit(EXIT_CODES[tally.verdict])


def _lines() -> Iterator[str]:
    end = "Ctrl-Z, Enter" if sys.platform == "win32" else "Ctrl-D"
    while True:
        if sys.stdin.isatty():
            typer.echo(f"\nThe socket is off. Insert a part and give its serial ({end} ends): ", nl=False, err=True)
        if not (line := sys.stdin.readline()):
            return
        yield line
