"""When a controller acts, and how well it knows the state."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Timing:
    """With a `period`, each input is held for that long. With None, time is continuous.

    Attributes:
        delay: the time from the instant that an estimate describes until its input takes effect.
        state_error: for each state, how far an estimate may be from the truth. It is empty if
            every estimate is exact.
    """

    period: float | None = None
    delay: float = 0.0
    state_error: tuple[float, ...] = ()

    @property
    def held(self) -> bool:
        return self.period is not None

    @property
    def ideal(self) -> bool:
        """True if the controller sees the true state, and its input takes effect at once."""
        return not (self.delay or self.state_error)

    @property
    def flow(self) -> str:
        """The word by which summaries say which flow a proof covers."""
        return "held" if self.held else "continuous"

    @property
    def pending(self) -> int:
        """The number of earlier inputs that are still under way when the filter is called."""
        return self.periods_covering(self.delay) if self.delay else 0

    @property
    def first_span(self) -> float:
        """The time from an estimate until the plant's input next changes, or else one period."""
        assert self.period is not None
        return self.delay - (self.pending - 1) * self.period

    def with_period(self, period: float) -> Timing:
        return replace(self, period=period)

    def periods_within(self, duration: float) -> int:
        """Return how many whole periods fit into `duration`, so that 0.1 fits 3 times into 0.3."""
        assert self.period is not None
        return math.floor(duration / self.period * (1 + 1e-12))

    def periods_covering(self, duration: float) -> int:
        """Return the fewest whole periods that last for `duration`."""
        assert self.period is not None
        return math.ceil(duration / self.period * (1 - 1e-12))

    def rounded_up(self, duration: float) -> float:
        """Return the duration in whole periods, or as it is in continuous time."""
        return duration if self.period is None else self.periods_covering(duration) * self.period


CONTINUOUS = Timing()
