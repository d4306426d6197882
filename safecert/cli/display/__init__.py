"""Each command's result as a short summary for the terminal."""

from safecert.cli.display.common import finish, written
from safecert.cli.display.designs import comparison, selection, sweep, tuning
from safecert.cli.display.flying import flights
from safecert.cli.display.states import answers
from safecert.cli.display.verdicts import audit, certificate, proof, verification

__all__ = [
    "answers",
    "audit",
    "certificate",
    "comparison",
    "finish",
    "flights",
    "proof",
    "selection",
    "sweep",
    "tuning",
    "verification",
    "written",
]
