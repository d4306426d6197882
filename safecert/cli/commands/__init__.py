"""Each command is a thin wrapper over the public function of the same name.

A command's docstring is the text of its `--help`.
"""

from collections.abc import Callable

import click

import safecert
from safecert.cli.commands.designs import compare, select, sweep, tune
from safecert.cli.commands.files import export, init, plot, report
from safecert.cli.commands.flying import codegen, simulate
from safecert.cli.commands.states import query
from safecert.cli.commands.verdicts import audit, certify, prove, verify
from safecert.cli.signatures import Command


class _InOrder(click.Group):
    """A group whose help lists its commands as they were given, and not alphabetically."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


_DESIGN, _FILES = (compare, sweep, select, tune), (report, plot, export)
_ALL: tuple[Callable[..., None], ...]
_ALL = certify, init, audit, query, simulate, codegen, *_FILES, *_DESIGN, prove, verify
app = _InOrder(
    commands=list(map(Command, _ALL)),
    help="Certify and map the safe set that several backup controllers give together.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 passed, 1 the verdict is fail, 2 bad input, 3 failure, 130 interrupted.",
)
click.version_option(
    safecert.__version__, message="safecert %(version)s", help="Print the version."
)(app)
