"""A parameterized system at one ξ, on every rank, with no help from the solvers."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from slspg.forms.problem import Boundary, Box, Equation, Problem
from slspg.solvers.chaos.formulas.formula import ZERO, apply, number, spatial
from slspg.solvers.chaos.laws.families import law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.model.system import FieldTerm

X, Y, Z = map(spatial, "xyz")
NORMAL = Variables(["xi"], [law("normal")])
XI = NORMAL.formula(0)
CLAMPED = [Boundary("dirichlet", ZERO)]


def sin(value):
    return apply("sin", value)


def cos(value):
    return apply("cos", value)


def exp(value):
    return apply("exp", value)


def unit_box(*cells, shape=None):
    return Box([0] * len(cells), [1] * len(cells), cells, shape)


def poisson(mesh, boundaries=CLAMPED, variables=NORMAL, **more):
    return Problem(mesh, variables, Equation(source=number(1)), boundaries, **more)


def total(terms, point, start=0):
    points = np.array([point])
    for term in terms:
        fields = [term.field(points)[0]] if isinstance(term, FieldTerm) else []
        start = start + term.factor(points)[0] * term.assemble(*fields)
    return start


class Sample:
    """A, b, the prescribed values and the solution, where the variables take these values."""

    def __init__(self, system, *values):
        self.system, comm = system, system.comm
        self.point = system.variables.standard(np.array(values, dtype=float))
        self.rows = sparse.vstack(comm.allgather(total(system.matrix, self.point))).tocsc()
        self.matrix = self.rows[:, : system.n_x]
        self.prescribed = total(system.prescribed, self.point, np.zeros(system.n_prescribed))
        self.load = np.concatenate(comm.allgather(total(system.load, self.point)))
        self.rhs = self.load - self.rows[:, system.n_x :] @ np.concatenate(
            comm.allgather(self.prescribed)
        )
        self.order = np.argsort(np.concatenate(comm.allgather(system.space.ordering()[0])))

    def solution(self):
        return np.atleast_1d(spsolve(self.matrix, self.rhs))

    def own_solution(self):
        first = self.system.comm.exscan(self.system.n_local) or 0
        return self.solution()[first : first + self.system.n_local]

    def function(self):
        return self.system.space.to_field(self.own_solution(), self.prescribed, "u")

    def outputs(self):
        values = np.concatenate([self.own_solution(), self.prescribed])
        return self.system.comm.allreduce(total(self.system.outputs, self.point) @ values)

    def sorted_matrix(self):
        return self.matrix[self.order][:, self.order].toarray()
