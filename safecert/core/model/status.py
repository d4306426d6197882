"""What a state can be found to be, and the premises that this rests on."""

from enum import IntEnum


class Status(IntEnum):
    """The codes of the `status` map. They are stored, so they never change."""

    PENDING = 0
    UNSAFE = 1
    OUTSIDE = 2
    INCOMPATIBLE = 3
    FRAGILE = 4
    CERTIFIED = 5
    UNDEFINED = 6
    INADMISSIBLE = 7


STATUS_NAMES = tuple(status.name.lower() for status in Status)
INSIDE_NAMES = STATUS_NAMES[Status.INCOMPATIBLE :]
EXCLUDED_NAMES = tuple(name for name in INSIDE_NAMES if name != "certified")
PREMISE_NAMES = ("invariance", "containment", "input_bounds")
HORIZON_ONLY = "horizon_only"
HELD = "held"  # the premise that a period adds, for a backup with a controller
MEANINGS = {
    "certified": "inside, compatible, and confirmed to recover between the time samples too",
    "fragile": "inside at the time samples, but not confirmed to recover",
    "incompatible": "inside, but no input meets every active row with room to spare",
    "undefined": "inside, but a rate is not finite or the solver failed",
    "inadmissible": "inside only by flows that break the input bounds",
    "outside": "within the constraints, but no backup recovers it",
    "unsafe": "breaks a constraint now",
    "pending": "not evaluated",
}
