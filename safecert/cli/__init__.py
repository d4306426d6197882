"""The command line: arguments, what is printed, and the exit status."""

import os
import sys
import warnings
from typing import NoReturn

lazy import click

from safecert.errors import InputError, SafeCertError
from safecert.support.collecting import spare_collections
lazy from safecert.cli.commands import app
lazy from safecert.presentation.terminal.output import printable

BAD_INPUT, FAILURE, INTERRUPTED = 2, 3, 130


def main() -> NoReturn:
    """Run the command in `sys.argv`, and turn any error into one line and an exit status."""
    # SafeCert's threads use the cores; BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("NUMBA_DISABLE_JIT", None)  # It is meant for the user's code, not for kernels.
    warnings.formatwarning = lambda message, *_, **__: f"safecert: warning: {message}\n"
    spare_collections()
    # A console that lacks a character is no reason to stop.
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        _run()
    except KeyboardInterrupt:
        _stop("interrupted.", INTERRUPTED)
    except SafeCertError as error:
        _stop(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILURE)
    except (OSError, MemoryError) as error:
        _stop(f"error: {error or 'out of memory'}", FAILURE)
    except Exception as error:
        if os.environ.get("SAFECERT_DEBUG"):
            raise
        _stop(f"internal error: {error!r}. Set SAFECERT_DEBUG=1 for a traceback.", FAILURE)
    sys.exit(0)


def _run() -> None:
    try:
        app(prog_name="safecert", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.Abort:
        _stop("interrupted. `certify` resumes if you run the same command again.", INTERRUPTED)


def _stop(message: str, status: int) -> NoReturn:
    print(f"safecert: {printable(message)}", file=sys.stderr)
    sys.exit(status)
