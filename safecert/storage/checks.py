"""One finding of a job, in memory and as a summary stores it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from safecert.core.model.uncertainty import NamedValue
from safecert.core.model.verdict import PROVED, Reason, Verdict
from safecert.support.arrays import Array
from safecert.support.message import Message, Text
from safecert.support.results import Json

_STORED_WORDS = {"proved": "proved", "refuted": "false", "unknown": "sampled"}


@dataclass(frozen=True)
class Check:
    """One finding, about one backup or about the whole study.

    Attributes:
        state: a counterexample, or the state that a warning is about.
        point: the same state on the grid's axes.
        scope: where the check looked, if that was not the whole set.
        verdict: how a premise was decided. Other findings have none.
        uncertainty: the value of the uncertainty in the counterexample.
    """

    name: str
    backup: str | None
    result: Literal["pass", "warn", "fail"]
    message: Text
    advice: Text | None = None
    state: Array | None = None
    point: Array | None = None
    scope: Text | None = None
    verdict: Verdict[Any] | None = None
    uncertainty: NamedValue | None = None

    def __post_init__(self) -> None:
        # The guard and the proofs read the verdict, so it must agree with what the user reads.
        assert self.verdict is None or self.verdict.supported == (self.result != "fail")

    def stored(self) -> Json:
        """Return this check as a summary holds it. `parts` keeps any quantities in its texts."""
        texts = {"message": self.message, "advice": self.advice, "scope": self.scope}
        parts = {
            key: text.parts
            for key, text in texts.items()
            if isinstance(text, Message) and text.has_quantities
        }
        return {
            "name": self.name,
            "backup": self.backup,
            "result": self.result,
            "message": self.message,
            "advice": self.advice,
            "state": self.state,
            "point": self.point,
            "scope": self.scope,
            "outcome": self.verdict and _stored_word(self.verdict),
            "uncertainty": self.uncertainty,
        } | ({"parts": parts} if parts else {})

    @classmethod
    def from_stored(cls, stored: Json) -> Check:
        """Return the check that a summary holds. Earlier releases stored fewer keys.

        Its `state` and `point` stay lists, as they are stored, with None for what is not finite.
        """

        def text(key: str) -> Any:
            parts = stored.get("parts", {}).get(key)
            return Message.from_stored(parts) if parts else stored.get(key)

        return cls(
            stored["name"],
            stored["backup"],
            stored["result"],
            text("message"),
            text("advice"),
            stored.get("state"),
            stored.get("point"),
            text("scope"),
            _stored_verdict(stored),
            stored.get("uncertainty"),
        )


def _stored_word(verdict: Verdict[Any]) -> str:
    return "undecided" if verdict.cause is Reason.NOT_CONVERGED else _STORED_WORDS[verdict.kind]


def _stored_verdict(stored: Json) -> Verdict[Any] | None:
    match stored.get("outcome"):
        case "proved":
            return PROVED
        case "false":
            return Verdict.refuted_by(stored.get("state"))
        case "undecided":
            return Verdict.unknown(Reason.NOT_CONVERGED)
        case "sampled":
            failed = stored["result"] == "fail"
            return Verdict.unknown(Reason.UNCHECKABLE if failed else Reason.SAMPLED)
    return None


def pass_or_fail(checks: Iterable[Check]) -> Literal["pass", "fail"]:
    """Return the result of a job, which fails if any of its checks does."""
    return "fail" if any(check.result == "fail" for check in checks) else "pass"


def worst_of(checks: Iterable[Check], others: Iterable[Check]) -> list[Check]:
    """Merge the findings of two searches.

    Where both made the same check, the graver finding stands, or the first if they are equal.
    """
    rivals = {(check.name, check.backup): check for check in others}
    pairs = [(check, rivals.pop((check.name, check.backup), check)) for check in checks]

    def gravity(check: Check) -> tuple[bool, bool, bool]:
        undecided = check.verdict is not None and not check.verdict.settled
        return check.result == "fail", undecided, check.result == "warn"

    return [*(max(pair, key=gravity) for pair in pairs), *rivals.values()]
