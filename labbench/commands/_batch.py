"""Commands that take many runs: one damaged file is named, and does not stop the rest."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from labbench.runs import Run

Runs = Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run files, or folders of them.")]


def conclude_each(paths: Sequence[Path], process: Callable[[Path], "Run"], *, as_json: bool) -> NoReturn:
    """A single run prints as `show` does. Several give the worst verdict, and in JSON a list `runs`."""
    from instruments.errors import UsageError
    from labbench.commands._shared import conclude, present
    from labbench.output.json_output import print_json, run_document
    from labbench.store import run_files
    from labbench.verdicts import EXIT_CODES, Verdict, worst

    files = [file for path in paths for file in run_files(path)]
    if len(files) == 1:
        conclude(process(files[0]), as_json=as_json)
    documents: list[dict[str, object]] = []
    verdicts: list[Verdict] = []
    for file in files:
        try:
            run = process(file)
        except UsageError as error:
            typer.echo(f"Error: {error}", err=True)
            verdicts.append("error")
            documents.append({"verdict": "error", "file": str(file), "error": str(error)})
            continue
        verdicts.append(run.judgement().verdict)
        if as_json:
            documents.append(run_document(run, run.judgement()))
        else:
            present(run, as_json=False)
    if as_json:
        print_json({"verdict": worst(verdicts), "runs": documents})
    raise typer.Exit(EXIT_CODES[worst(verdicts)])
