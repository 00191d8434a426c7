"""labbench sim serve"""

import contextlib
import signal
import time
from pathlib import Path
from typing import Annotated

import typer

from labbench.commands import _shared as shared


def serve(
    write_bench: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the bench file, once ready.")],
    chip: Annotated[str, typer.Option("--chip", metavar="CHIP", help="A shipped chip or a chip file.")] = "dae",
    seed: shared.Seed = None,
    speed: Annotated[
        float, typer.Option(metavar="N", min=0.01, max=1e5, help="Times faster than the wall clock.")
    ] = 1.0,
) -> None:
    """Serve the simulated instruments on 127.0.0.1, until interrupted."""
    from msgspec.structs import replace

    from instruments.errors import UsageError
    from instruments.simulated.server import BenchServer
    from labbench.files.chips import load_chip
    from labbench.files.typed import to_toml
    from labbench.stations import own_limits

    if write_bench.is_file() and (old := write_bench.read_bytes()) and b"[simulation]" not in old:
        raise UsageError(f"{write_bench} exists and is not a simulated bench's file. Name another, or remove it.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), BenchServer(load_chip(chip), seed or 0, speed) as server:
        text = "# A SIMULATED bench, for as long as `labbench sim serve` runs.\n"
        text += to_toml(replace(server.spec, limits=own_limits(chip)))
        unfinished = write_bench.with_name(f".{write_bench.name}.writing")
        try:
            write_bench.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_text(text, encoding="utf-8")
            unfinished.replace(write_bench)
        except OSError as error:
            raise UsageError(f"Cannot write {write_bench}: {error.strerror}. Name another file.") from None
        for role, port in server.ports.items():
            typer.echo(f"SIMULATED {role} on 127.0.0.1:{port}")
        typer.echo(f"Ready: labbench run cmrr --bench {write_bench}")
        while True:
            time.sleep(0.2)


def register(app: typer.Typer) -> None:
    group = typer.Typer(rich_markup_mode=None, no_args_is_help=True, help="The simulated bench.")
    group.command()(serve)
    app.add_typer(group, name="sim")
