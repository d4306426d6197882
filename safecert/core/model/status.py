"""The statuses that a state can have, and the names of the premises that they rest on."""

from enum import IntEnum


class Status(IntEnum):
    """The codes of the `status` map. They are stored, so they never change.

    Every status above `OUTSIDE` is that of a state inside the safe set, where `h_agg >= 0`.
    """

    PENDING = 0  # The node has not been evaluated.
    UNSAFE = 1  # The state itself breaks a constraint, or a constraint is NaN there.
    OUTSIDE = 2  # It meets the constraints, but `h_agg < 0`.
    INCOMPATIBLE = 3  # No input in `U` gives every active row a margin above 0.
    FRAGILE = 4  # It is compatible, but its recovery is not confirmed. An `Outcome` says why.
    CERTIFIED = 5  # It is compatible, and its recovery is confirmed at every instant.
    UNDEFINED = 6  # Its margin is NaN, or it lies off the chart's surface.
    INADMISSIBLE = 7  # It is inside only by flows whose controller leaves `U`.


STATUS_NAMES = tuple(status.name.lower() for status in Status)
INSIDE_NAMES = STATUS_NAMES[Status.INCOMPATIBLE :]
EXCLUDED_NAMES = tuple(name for name in INSIDE_NAMES if name != "certified")
PREMISE_NAMES = ("invariance", "containment", "input_bounds")
HORIZON_ONLY = "horizon_only"  # This check stands in for the premises of a backup with no set.
HELD = "held"  # A period adds this premise for each backup that has a controller.
