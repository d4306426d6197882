"""Each command's result as a short summary for the terminal.

`safecert --help` imports this package, so whatever needs NumPy or rich is imported only inside the
function that uses it.
"""

from safecert.presentation.terminal.designs import comparison, selection, sweep, tuning
from safecert.presentation.terminal.flying import flights, generated
from safecert.presentation.terminal.states import answers
from safecert.presentation.terminal.verdicts import audit, certificate, proof, verification

__all__ = [
    "answers",
    "audit",
    "certificate",
    "comparison",
    "flights",
    "generated",
    "proof",
    "selection",
    "sweep",
    "tuning",
    "verification",
]
