"""A problem made ready to solve: built, checked, and known to fit in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

from slspg.collective import on_each
from slspg.memory import least_memory, require_memory
from slspg.parameters.document import Source, read_parameters
from slspg.parameters.overrides import Overrides
from slspg.parameters.problem import Problem

if TYPE_CHECKING:
    from mpi4py import MPI


def read_problem(source: Source, overrides: Overrides, comm: MPI.Intracomm) -> Problem:
    """Every rank reads the files, and all fail if one does."""
    return on_each(comm, lambda: Problem(read_parameters(source, overrides)))


class Job:
    """The system and its study. Nothing is solved yet. Making one is collective."""

    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        from slspg.solvers.study.driver import Study

        given = problem.parameters
        self.methods = given.solve.methods
        self.adaptive = given.basis.is_adaptive
        # An adaptive basis starts small, and what it will grow to is not known.
        self.largest = problem.basis(max(given.basis.degree or [1]))
        least = least_memory(given, len(self.largest))
        require_memory(sum(least.values()), comm, max(least, key=lambda key: least[key]))
        self.system = problem.system(comm)
        self.study = Study(
            self.system, problem.settings(comm), None if self.adaptive else self.largest
        )
        needs = [
            self.study.expected_memory(name, self.largest, self.adaptive) for name in self.methods
        ]
        self.memory = max(*needs, sum(least.values()))
        require_memory(self.memory, comm, "basis.degree")
        self.study.check(given.solve.methods, self.largest)

    def describe(self) -> str:
        modes = f"{len(self.largest)}{' and growing' if self.adaptive else ''}"
        return f"n_x = {self.system.n_x}, n_psi = {modes}, n_xi = {len(self.system.variables)}"
