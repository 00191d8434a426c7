"""labbench show RUN"""

from pathlib import Path
from typing import Annotated

import typer

from labbench.commands import _shared as shared


def show(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's file, or a folder for its newest run.")],
    budget: shared.Budget = False,
    as_json: shared.Json = False,
) -> None:
    """Show a stored run's results, also an interrupted one's."""
    from labbench.store import open_run

    shared.conclude(open_run(run), as_json=as_json, budget=budget)


def register(app: typer.Typer) -> None:
    app.command()(show)
