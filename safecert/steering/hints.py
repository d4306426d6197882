"""The hints that SafeCert gives the core when it classifies states."""

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classifier
from safecert.core.barrier.hints import Hints
from safecert.core.model.problem import Problem
from safecert.steering.adversary import Adversary
from safecert.steering.flowpipe.refinement import accuracies, first_splits
from safecert.steering.flowpipe.relations import SampledRelations
from safecert.steering.flowpipe.steps import StepSizes
from safecert.steering.search.chart import within_errors
from safecert.steering.simplex.dual import DUAL_SIMPLEX

HINTS = Hints(
    margins=DUAL_SIMPLEX,
    disturbance=Adversary,
    step_control=StepSizes,
    accuracies=accuracies,
    first_splits=first_splits,
    nearest_on_chart=within_errors,
    relations=SampledRelations,
)


def barriers_of(problem: Problem, shortcuts: bool = True) -> Barriers:
    """Return the problem's barrier functions, with these hints."""
    return Barriers(problem, HINTS, shortcuts)


def classifier_of(problem: Problem, shortcuts: bool = True) -> Classifier:
    """Return what gives the problem's states their status, with these hints."""
    return Classifier(barriers_of(problem, shortcuts))
