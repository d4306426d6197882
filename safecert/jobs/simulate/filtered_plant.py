"""A plant under its safety filter, ready to be flown."""

from safecert.core.model.problem import Problem
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import Premises
from safecert.simulation.flight import Flight, Mission, Simulator
from safecert.steering.hints import barriers_of


class FilteredPlant:
    """A problem's plant under the aggregate's filter.

    If the problem has a period, the filter audits its premises unless `premises` gives them.
    """

    def __init__(self, problem: Problem, premises: Premises | None = None) -> None:
        self.problem, self.filter = problem, Filter(problem, premises=premises)
        self.simulator = Simulator(barriers_of(problem))

    def fly(self, mission: Mission) -> Flight:
        return self.simulator.fly([self.filter], mission)[0]
