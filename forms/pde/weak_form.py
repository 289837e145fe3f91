"""The weak form of −∇·(κ∇u) + w·∇u + cu = f, as a parameter file states it."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl import as_vector, div, dot, grad

from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.places import require_finite
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.mesh.meshes import make_mesh, mark_boundaries
from slspg.forms.pde.outputs import with_outputs
from slspg.forms.pde.stabilisation import at_mean, delta
from slspg.forms.problem import AXES, Boundary, Element, Equation, Problem
from slspg.forms.random_fields.karhunen_loeve import karhunen_loeve
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.chaos.formula import ZERO, Formula, spatial
from slspg.solvers.errors import InputError
from slspg.solvers.system import ParameterizedSystem

# Each form has the key of the parameter file that error messages name for it.
Forms = list[tuple[Any, str]]


class _Expressions:
    """Puts a problem's formulas on a mesh. Called with one and its key, it gives UFL."""

    def __init__(self, problem: Problem, mesh: Any) -> None:
        self.mesh, self.symbols = mesh, Symbols(problem.variables)
        axes = zip(AXES, fd.SpatialCoordinate(mesh), strict=False)
        self._leaves: dict[Hashable, Formula] = {name: spatial(x) for name, x in axes}
        self.variance_shares: dict[str, float] = {}
        for field in problem.fields:
            modes = karhunen_loeve(mesh, field, problem.element.degree)
            self._leaves |= {(field.name, m): mode for m, mode in enumerate(modes.formulas)}
            self.variance_shares[field.name] = modes.variance_share

    def placed(self, formula: Formula, key: str) -> Formula:
        """The formula with UFL expressions as its spatial leaves."""

        def leaf(node: Formula) -> Formula:
            if node.op != "spatial":
                return node
            if node.value not in self._leaves:
                dimension = self.mesh.geometric_dimension
                raise InputError(f"a {dimension}-D mesh has no coordinate {node.value}", key)
            return self._leaves[node.value]

        result = formula.replace_leaves(leaf)
        for node in result.subtrees():
            if node.op == "number" and not math.isfinite(node.value):
                raise InputError("is not finite", key)
            if node.op == "div" and node.args[1] == ZERO:
                raise InputError("is not finite: it divides by zero", key)
        return result

    def __call__(self, formula: Formula, key: str) -> Any:
        return self.symbols.expression(self.placed(formula, key))


def build_system(problem: Problem, comm: MPI.Intracomm = MPI.COMM_WORLD) -> ParameterizedSystem:
    """The problem's system A(ξ)u = b(ξ), with its outputs F(ξ). Collective.

    `notes["variance_share"]` has what each random field's modes keep.
    """
    mesh = make_mesh(problem.mesh, comm)
    marks = mark_boundaries(mesh, problem.boundaries)
    space = fd.FunctionSpace(mesh, "CG", problem.element.degree)
    dx, ds = _measures(mesh, problem.element)
    expression = _Expressions(problem, mesh)
    bilinear, linear = _weak_form(problem.equation, space, expression, dx)
    conditions, fluxes = _boundary_conditions(problem.boundaries, marks, space, expression, ds)
    if not conditions and problem.equation.reaction == ZERO:
        raise InputError(
            "the problem is singular: with no Dirichlet condition and no reaction (pure Neumann), "
            "any constant can be added to the solution",
            "boundary",
        )
    discretisation = Discretisation(space, expression.symbols, bilinear, conditions)
    points, _ = discretisation.integrals.quadrature(dx)
    diffusivity = expression.placed(problem.equation.diffusivity, "pde.diffusivity")
    for part in problem.equation.wind:
        if not part.variables:  # It stays inside its kernels, where nothing else looks at it.
            require_finite(points.values(expression.placed(part, "pde.wind")), comm, "pde.wind")
    build = partial(
        discretisation.system,
        LinearForm([*linear, *fluxes]),
        advice_if_singular=(
            "Look for a body with no Dirichlet condition and no reaction, for a negative reaction "
            "that meets an eigenvalue, or for coefficients that differ by more than 12 decades"
        ),
        positive={"pde.diffusivity": points.distinct(diffusivity)},
        notes={"variance_share": expression.variance_shares} if problem.fields else {},
    )
    return with_outputs(build, problem.qoi, discretisation, dx, expression)


def _boundary_conditions(
    boundaries: Sequence[Boundary],
    marks: Sequence[int | None],
    space: Any,
    expression: _Expressions,
    ds: Any,
) -> tuple[list[Condition], Forms]:
    """The Dirichlet conditions, and the load ∫ g·v ds of each Neumann condition κ ∂u/∂n = g."""
    conditions, fluxes = [], []
    for k, (boundary, mark) in enumerate(zip(boundaries, marks, strict=True)):
        key = f"boundary[{k}].{boundary.kind}"
        value = expression(boundary.value, key)
        if boundary.kind == "dirichlet":
            if mark:
                conditions.append(Condition(fd.DirichletBC(space, 0, mark), value, key))
        elif mark:
            fluxes.append((value * fd.TestFunction(space) * ds(mark), key))
        else:
            cause = "has no effect, since later boundaries cover it: list the general one first"
            raise InputError(cause, key)
    return conditions, fluxes


def _measures(mesh: Any, element: Element) -> tuple[Any, Any]:
    """dx and ds, with the element's quadrature degree."""
    given = element.quadrature_degree
    degree = 2 * element.degree + 1 if given is None else given
    # The partition decides the order of a tetrahedron's vertices, and these rules depend on it.
    lopsided = mesh.ufl_cell().cellname == "tetrahedron" and degree in (3, 4)
    return fd.dx(domain=mesh, degree=5 if lopsided else degree), fd.ds(domain=mesh, degree=degree)


def _weak_form(pde: Equation, space: Any, expression: _Expressions, dx: Any) -> tuple[Forms, Forms]:
    """The terms of a(u, v) and of L(v) inside the domain. (·, ·) is the L² product.

        a(u, v) = (κ∇u, ∇v) + (cu, v) + (w·∇u, v),    L(v) = (f, v).

    Streamline diffusion adds (w·∇u, δ w·∇v) to a. SUPG tests the whole strong residual with δ w·∇v,
    cell by cell: it also adds (cu − ∇·(κ∇u), δ w·∇v) to a, and (f, δ w·∇v) to L.
    """
    u, v, mesh = fd.TrialFunction(space), fd.TestFunction(space), space.mesh()
    kappa = expression(pde.diffusivity, "pde.diffusivity")
    reaction = expression(pde.reaction, "pde.reaction")
    source = expression(pde.source, "pde.source")
    if pde.diffusivity.op == "number" and pde.diffusivity.value <= 0:
        raise InputError(f"must be positive, got {pde.diffusivity.value:g}", "pde.diffusivity")
    bilinear = [
        (kappa * dot(grad(u), grad(v)), "pde.diffusivity"),
        (reaction * u * v, "pde.reaction"),
    ]
    linear = [(source * v, "pde.source")]
    if pde.wind and len(pde.wind) != mesh.geometric_dimension:
        raise InputError(f"needs {mesh.geometric_dimension} components on this mesh", "pde.wind")
    wind = [expression.placed(part, "pde.wind") for part in pde.wind]
    if any(part != ZERO for part in wind):
        w = as_vector([expression.symbols.expression(part) for part in wind])
        bilinear.append((dot(w, grad(u)) * v, "pde.wind"))
        if pde.stabilisation != "none":
            streamline_test = _delta(pde, expression, wind) * dot(w, grad(v))
            bilinear.append((dot(w, grad(u)) * streamline_test, "pde.stabilisation"))
        if pde.stabilisation == "supg":
            rest_of_residual = reaction * u - kappa * div(grad(u))
            if pde.diffusivity.is_spatial:
                rest_of_residual -= dot(grad(kappa), grad(u))
            bilinear.append((rest_of_residual * streamline_test, "pde.stabilisation"))
            linear.append((source * streamline_test, "pde.source"))
    return [(f * dx, key) for f, key in bilinear], [(f * dx, key) for f, key in linear]


def _delta(pde: Equation, expression: _Expressions, wind: list[Formula]) -> Any:
    """δ as a UFL expression. A frozen one is taken at the variables' means, so is free of ξ."""
    diffusivity = expression.placed(pde.diffusivity, "pde.diffusivity")
    if pde.delta == "frozen":
        variables = expression.symbols.variables
        diffusivity = at_mean(diffusivity, variables)
        wind = [at_mean(part, variables) for part in wind]
    return expression.symbols.expression(delta(expression.mesh, diffusivity, wind))
