"""The hints that SafeCert gives the core when it proves a backup's premises."""

from collections.abc import Callable, Sequence

import numpy as np

from safecert.core.compiler.scan import Scan, compiled
from safecert.core.graph import Node
from safecert.core.premises.branching import Refuter
from safecert.core.premises.frame import Frame
from safecert.core.premises.hints import PremiseHints
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.premises.inputs import best_inputs
from safecert.steering.premises.refuters import Refuters
from safecert.steering.premises.splitting import Warp, WidestAxis
from safecert.steering.search import Field
from safecert.support.arrays import Array


def premise_hints(inspection: Inspection, refuters: Refuters) -> PremiseHints:
    """Return the hints that the samples of a terminal set give. There must be some samples."""
    samples = inspection.samples

    def inputs(frame: Frame, barriers: Sequence[Node], lows: Scan) -> Callable[[Array], Array]:
        rates = [rate for h in barriers for row in inspection.worst_rates(h) for rate in row]
        rates_at = compiled(frame.in_frame(rates), frame.z)
        return best_inputs(inspection.barriers.region, rates_at, lows)

    def value_of(constraint: Node) -> Field:
        return inspection.where_charted(constraint, np.inf)

    def violation(constraint: Node) -> Refuter:
        value = value_of(constraint)
        return refuters.any_point(
            lambda points: (inspection.level(points) >= 0) & (value(points) < 0)
        )

    return PremiseHints(
        centre=lambda frame: Warp.about(frame, samples).centre,
        splitter=lambda test: WidestAxis(test, Warp.about(test.frame, samples)),
        speeds=lambda: inspection.speeds,
        inputs=inputs,
        may_hold=lambda constraint: bool((value_of(constraint)(samples) >= 0).all()),
        violation=violation,
    )
