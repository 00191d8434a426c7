"""labbench judge RUN... --limits L"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labbench.commands import _shared as shared
from labbench.commands._batch import Runs, conclude_each

if TYPE_CHECKING:
    from labbench.runs import Run


def judge(
    runs: Runs,
    limits: Annotated[str, typer.Option("--limits", metavar="NAME|FILE", help="Limits to judge by.")],
    as_json: shared.Json = False,
) -> None:
    """Judge stored results against other limits. The files stay as they are."""
    from msgspec.structs import replace

    from labbench.files.limit_files import load_limits
    from labbench.planning import check_limits
    from labbench.store import open_run

    chosen = None if limits == "none" else load_limits(limits)

    def judged(path: Path) -> "Run":
        run = open_run(path, records=False)
        if chosen:
            bench = run.header.bench
            check_limits(chosen, (task.procedure for task in run.header.tasks), bench.board if bench else None)
        run.header = replace(run.header, limits=chosen)
        return run

    conclude_each(runs, judged, as_json=as_json)


def register(app: typer.Typer) -> None:
    app.command()(judge)
