"""A problem made ready to solve: built, checked, and known to fit in memory."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from slspg.collective import on_each
from slspg.jobs.memory import least_memory, require_memory, require_room_for_a_box
from slspg.parameters.document import Source, read_parameters
from slspg.parameters.overrides import Overrides
from slspg.parameters.problem import Problem
from slspg.solvers.errors import InputError
from slspg.solvers.settings import NAMED_WEIGHTINGS

if TYPE_CHECKING:
    from mpi4py import MPI

    from slspg.solvers.study.memory_estimate import Size

# A job script is planned on a box of at most about so many nodes, and the sizes are scaled up,
# since the machine that plans may not hold the whole mesh.
_MOST_PLANNED_NODES = 250_000


def read_problem(source: Source, overrides: Overrides, comm: MPI.Intracomm) -> Problem:
    """Read the problem on every rank, and fail on all of them if one fails."""
    return on_each(comm, lambda: Problem(read_parameters(source, overrides)))


class Job:
    """The system and its study. Nothing is solved yet. Making one is collective.

    Unless it `runs_here`, only the mesh need fit in memory.
    """

    def __init__(self, problem: Problem, comm: MPI.Intracomm, *, runs_here: bool = True) -> None:
        from slspg.solvers.study.driver import Study

        self._given = given = problem.parameters
        self.methods = given.solve.methods
        self.adaptive = given.basis.is_adaptive
        # An adaptive basis starts small, and what it will grow to is not known.
        self.largest = problem.basis(max(given.basis.degree or [1]))
        require_room_for_a_box(given, len(self.largest) if runs_here else 1, comm)
        self.system = problem.system(comm)
        settings = problem.settings(comm)
        self.study = Study(self.system, settings, None if self.adaptive else self.largest)
        if runs_here:
            require_memory(self.memory(self.study.size), comm, "basis.degree")
        self.study.check(given.solve.methods, self.largest)

    def memory(self, size: Size) -> int:
        """Return the bytes to expect over all ranks, for runs, checks and job scripts alike."""
        study, basis = self.study, self.largest
        needs = [study.expected_memory(name, basis, size, self.adaptive) for name in self.methods]
        return max(*needs, sum(least_memory(self._given, len(basis)).values()))

    def describe(self) -> str:
        modes = f"{len(self.largest)}{' and growing' if self.adaptive else ''}"
        return f"n_x = {self.system.n_x}, n_psi = {modes}, n_xi = {len(self.system.variables)}"


def planned_memory(problem: Problem, ranks: int, comm: MPI.Intracomm) -> int:
    """Return `Job.memory` for a job on so many ranks. A large box is checked on a coarser mesh."""
    given, growth = problem.parameters, 1.0
    weighting = given.weighting.matrix if given.weighting else NAMED_WEIGHTINGS[0]
    needs_this_mesh = any(qoi.file for qoi in given.qoi) or weighting not in NAMED_WEIGHTINGS
    if given.mesh and given.mesh.cells and given.element and not needs_this_mesh:
        cells, degree = given.mesh.cells, given.element.degree

        def inner_nodes(counts: list[int]) -> int:
            return math.prod(max(count * degree - 1, 1) for count in counts)

        if inner_nodes(cells) >= 2**31:
            raise InputError("a mesh can have at most 2³¹ nodes", "mesh.cells")
        coarse = list(cells)
        while inner_nodes(coarse) > _MOST_PLANNED_NODES:
            coarse[coarse.index(max(coarse))] //= 2
        growth = inner_nodes(cells) / inner_nodes(coarse)
        mesh = given.mesh.model_copy(update={"cells": coarse})
        problem = Problem(given.model_copy(update={"mesh": mesh}))
    job = Job(problem, comm, runs_here=False)
    size = job.study.size
    size = replace(size, n_x=round(growth * size.n_x), entries=growth * size.entries, ranks=ranks)
    return max(job.memory(size), sum(least_memory(given, len(job.largest)).values()))
