"""The premises of the method, and what must be shown for each.

A backup recovers a state by bringing it into `K`, the part of its terminal set that lies within
the state constraints. Together the premises say that the state can then stay in `K` for ever, with
inputs in `U`. A premise is proved only if every claim that is listed for it here is proved.

To add a premise, write the function that lists its claims and enter it in `PREMISES`. Add its name
to `core.model.status`, from which the guard and the proofs learn what to require; a test keeps the
two lists equal. `jobs.audit` puts its verdict into words.
"""

from collections.abc import Callable
from typing import Any

from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.domain import Domain
from safecert.core.model.status import HELD
from safecert.core.model.verdict import PROVED, Reason, Verdict, weakest
from safecert.core.premises.branching import Refuter, no_refuter
from safecert.core.premises.claims import (
    Claim,
    ControlledInvariant,
    ControllerDefined,
    ControllerInBounds,
    DynamicsDefined,
    KeptForPeriod,
    Rises,
)
from safecert.core.premises.deciding import Decider
from safecert.core.premises.hints import PremiseHints
from safecert.core.premises.terminal_set import TerminalSet


def invariance(decider: Decider) -> list[Claim]:
    """No state of `K` leaves through the terminal set's boundary, and the dynamics are defined."""
    if not decider.terminal.loop.controller:
        return [ControlledInvariant(), DynamicsDefined()]
    return [*map(Rises, decider.terminal.barriers), DynamicsDefined()]


def containment(decider: Decider) -> list[Claim]:
    """No state of `K` crosses a state constraint. None can cross one that holds on all the set."""
    return [Rises(constraint.slack) for constraint in decider.cutting]


def input_bounds(decider: Decider) -> list[Claim]:
    """The controller is in `U` on all of `K`. One that saturates need only be defined there."""
    loop = decider.terminal.loop
    if not loop.controller:
        return []
    return [ControllerInBounds() if loop.input_conditions else ControllerDefined()]


def held(decider: Decider) -> list[Claim]:
    """From `K`, one period of the controller's held input keeps the state in `K` throughout."""
    period = decider.terminal.loop.timing.period
    assert period is not None
    return [KeptForPeriod(period)]


PREMISES: dict[str, Callable[[Decider], list[Claim]]] = {
    "invariance": invariance,
    "containment": containment,
    "input_bounds": input_bounds,
    HELD: held,
}


class Premises:
    """The premises of one closed loop over one domain. `verdict` is all that a caller needs.

    A caller that also looks for counterexamples may first `attempt` claims with its own refuter,
    and may `reject` a premise. Neither can make a premise count as proved with a claim left out.

    If the domain is `on_surface`, a proved premise speaks only of flows that keep to the surface.
    `effort` multiplies the work of the branch and bound. At 0, only exact arguments are tried.
    """

    def __init__(
        self, loop: ClosedLoop, domain: Domain, hints: PremiseHints, effort: float = 1
    ) -> None:
        self.decider = Decider(TerminalSet(loop, domain), hints, effort)
        self.names = [name for name in PREMISES if name != HELD or _is_held(loop)]
        self._attempted: dict[Claim, Verdict[Any]] = {}
        self._rejected: dict[str, Verdict[Any]] = {}

    def claims(self, name: str) -> list[Claim]:
        """Return what must be shown for the premise `name`, which is one of `names`."""
        if name not in self.names:
            raise ValueError(f"this closed loop has no premise {name!r}")
        return PREMISES[name](self.decider)

    def verdict(self, name: str) -> Verdict[Any]:
        """Return the verdict on a premise. Any of its claims not yet attempted is attempted now."""
        if name in self._rejected:
            return self._rejected[name]
        claims = self.claims(name)
        verdicts = [self._attempted.get(claim) or self.attempt(claim) for claim in claims]
        if name == HELD and self.failing():
            # Its proof takes the other premises for granted, such as that the input is defined. If
            # one is merely undecided, this verdict is conditional on it, so the guard takes the
            # weakest of them all.
            verdicts.append(Verdict.unknown(Reason.PREMISE_FAILS))
        return weakest(verdicts) if verdicts else PROVED

    def unrefuted(self, name: str) -> Verdict[Any]:
        """Return the verdict on a premise to which the caller's search found no counterexample.

        If the proof did not finish, that is `SAMPLED`. The premise then rests on that search alone.
        """
        verdict = self.verdict(name)
        assert not verdict.refuted and name not in self._rejected
        return verdict if verdict.proved else Verdict.unknown(Reason.SAMPLED)

    def attempt(self, claim: Claim, refute: Refuter = no_refuter) -> Verdict[Any]:
        """Try to prove one claim, and return the verdict. The weakest of all attempts is kept."""
        verdict = claim.decide(self.decider, refute)
        self._attempted[claim] = weakest([self._attempted.get(claim, verdict), verdict])
        return verdict

    def reject(self, name: str, verdict: Verdict[Any]) -> None:
        """Record that a search refuted a premise, or found that it cannot be checked."""
        if verdict.supported:
            raise ValueError("a search can reject a premise, but cannot prove one")
        self._rejected[name] = verdict

    def failing(self) -> list[str]:
        """Return the names of the premises, other than `held`, that were rejected or refuted."""
        others = (name for name in self.names if name != HELD)
        return [name for name in others if name in self._rejected or self.verdict(name).refuted]


def _is_held(loop: ClosedLoop) -> bool:
    return loop.timing.held and bool(loop.controller)
