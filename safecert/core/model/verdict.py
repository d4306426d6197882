"""The answer to a claim: it is proved, refuted with a witness, or unknown for a stated reason."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal


class Reason(Enum):
    """Why a claim is neither proved nor refuted. The layers above put each reason into words."""

    # With these two the claim is taken on trust, and every result that rests on it says so.
    SAMPLED = auto()  # A search found no counterexample.
    ASSUMED = auto()  # Nothing tested it, as with the claim that flows keep to a chart's surface.

    # A premise could not be examined.
    UNCHECKABLE = auto()  # A function is flat, jumps or is NaN where its rate is needed.
    NOT_CONVERGED = auto()  # The flights that look for a counterexample did not converge.
    EMPTY_SET = auto()  # No state of the terminal set was found.

    # The guard can give no guarantee.
    NO_PERIOD = auto()
    NO_CONTROLLER = auto()
    HORIZON_ONLY = auto()  # The backup has no terminal set.
    UNRECOVERABLE = auto()  # No backup was confirmed to recover the state.
    OFF_CHART = auto()
    OUTSIDE_DOMAIN = auto()  # The premises were not checked as far out as the state.

    # A proof of a premise, or of a box of states, was not finished.
    PREMISE_FAILS = auto()
    TOO_FINE = auto()  # A part stayed undecided, however small it was made.
    BUDGET_SPENT = auto()


_SUPPORTING = (Reason.SAMPLED, Reason.ASSUMED)


@dataclass(frozen=True)
class Verdict[Witness]:
    """What is known of one claim. Use `PROVED`, `Verdict.refuted_by` or `Verdict.unknown`.

    Attributes:
        kind: which of the three answers this is.
        witness: a counterexample, or the place at which an unknown claim could not be decided.
        cause: why the claim is unknown.
    """

    kind: Literal["proved", "refuted", "unknown"]
    witness: Witness | None = None
    cause: Reason | None = None

    @staticmethod
    def refuted_by(witness: Any) -> Verdict[Any]:
        return Verdict("refuted", witness)

    @staticmethod
    def unknown(cause: Reason, witness: Any = None) -> Verdict[Any]:
        return Verdict("unknown", witness, cause)

    @property
    def proved(self) -> bool:
        return self.kind == "proved"

    @property
    def refuted(self) -> bool:
        return self.kind == "refuted"

    @property
    def settled(self) -> bool:
        """True if the claim is proved or refuted."""
        return self.kind != "unknown"

    @property
    def supported(self) -> bool:
        """True if the claim is proved, or is taken on trust as sampled or assumed."""
        return self.kind == "proved" or self.cause in _SUPPORTING


# Only the core may give this verdict, and storage may read it back. A test enforces that.
PROVED: Verdict[Any] = Verdict("proved")


def weakest[Witness](verdicts: Iterable[Verdict[Witness]]) -> Verdict[Witness]:
    """Return the verdict on all of several claims together, which is that of the weakest one.

    The first of equally weak verdicts is returned. There must be at least one.
    """
    return min(verdicts, key=lambda one: (not one.refuted, one.supported, one.proved))
