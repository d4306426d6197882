"""When a controller acts: continuously, or once a period with a zero-order hold."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    """With a `period`, each input is held for that long. With None, time is continuous."""

    period: float | None = None

    @property
    def held(self) -> bool:
        return self.period is not None

    @property
    def flow(self) -> str:
        """The word by which summaries say which flow a proof covers."""
        return "held" if self.held else "continuous"

    def periods_within(self, duration: float) -> int:
        """Return how many whole periods fit into `duration`, so that 0.1 fits 3 times into 0.3."""
        assert self.period is not None
        return math.floor(duration / self.period * (1 + 1e-12))

    def periods_covering(self, duration: float) -> int:
        """Return the fewest whole periods that last for `duration`."""
        assert self.period is not None
        return math.ceil(duration / self.period * (1 - 1e-12))


CONTINUOUS = Timing()
