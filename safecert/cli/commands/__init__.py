"""Each command is a thin wrapper over the public function of the same name."""

from typing import Annotated

import typer

import safecert
from safecert.cli.commands.designs import compare, select, sweep, tune
from safecert.cli.commands.files import export, init, plot, report
from safecert.cli.commands.flying import simulate
from safecert.cli.commands.states import query
from safecert.cli.commands.verdicts import audit, certify, prove, verify

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 passed, 1 the verdict is fail, 2 bad input, 3 failure, 130 interrupted.",
)
_DESIGN, _FILES = (compare, sweep, select, tune), (report, plot, export)
for command in (certify, init, audit, query, simulate, *_FILES, *_DESIGN, prove, verify):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"safecert {safecert.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Certify and map the safe set that several backup controllers give together."""
