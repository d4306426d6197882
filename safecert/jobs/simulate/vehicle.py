"""A plant together with its filter."""

from safecert.core.model.problem import Problem
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import Premises
from safecert.simulation.flight import Flight, Mission, Simulator
from safecert.steering.hints import barriers_of


class Vehicle:
    """A problem's plant under the aggregate's filter. `premises` spares it an audit of its own."""

    def __init__(self, problem: Problem, premises: Premises | None = None) -> None:
        self.problem, self.filter = problem, Filter(problem, premises=premises)
        self.simulator = Simulator(barriers_of(problem))

    def fly(self, mission: Mission) -> Flight:
        return self.simulator.fly([self.filter], mission)[0]
