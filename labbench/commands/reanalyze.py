"""labbench reanalyze RUN..."""

import typer

from labbench.commands import _shared as shared
from labbench.commands._batch import Runs, conclude_each


def reanalyze(runs: Runs, as_json: shared.Json = False) -> None:
    """Recompute results from the stored records. The files stay as they are."""
    from labbench.analysis import reanalyzed
    from labbench.store import open_run

    conclude_each(runs, lambda path: reanalyzed(open_run(path)), as_json=as_json)


def register(app: typer.Typer) -> None:
    app.command()(reanalyze)
