"""The commands, joined into one program."""

import sys
from typing import Annotated

import typer

import psotrain
from psotrain.cli.autoencode import autoencode
from psotrain.cli.bench import bench
from psotrain.cli.compress import compress, decompress
from psotrain.cli.listing import list_everything
from psotrain.cli.shell import execute, new_app

app = new_app()
app.command()(autoencode)
app.command()(compress)
app.command()(decompress)
app.command()(bench)
app.command("list")(list_everything)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"psotrain {psotrain.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Train small PyTorch networks without gradients, by particle swarm."""


def main(arguments: list[str] | None = None) -> int:
    return execute(app, "psotrain", (sys.argv[1:] if arguments is None else arguments) or ["-h"])
