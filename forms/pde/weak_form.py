"""The weak form of ρ ∂u/∂t − ∇·(κ∇u) + w·∇u + cu = f, as a parameter file states it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl import as_vector, dot, grad

from slspg.forms.assembly.dirichlet import prescribed_dofs
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.outputs import with_outputs
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.assembly.spatial_points import require_finite
from slspg.forms.assembly.state import KeyedForms, Parts, State
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.mesh.sides import Sides
from slspg.forms.pde.boundaries import Boundaries
from slspg.forms.pde.diffusivity import Diffusivity
from slspg.forms.pde.expressions import Expressions
from slspg.forms.pde.flux import Fluxes
from slspg.forms.pde.outputs import FileOutputs
from slspg.forms.pde.stabilisation import at_mean, delta
from slspg.forms.problem import Element, Equation, Problem, labels_of
from slspg.forms.spaces.numbering import Numbering
from slspg.forms.spaces.periodic import PeriodicNumbering
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, apply
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime import parallel

_CAPACITY = "time.capacity"
_ADVICE_IF_SINGULAR = (
    "Look for a body with no Dirichlet or Robin condition and no reaction, for a negative reaction "
    "that meets an eigenvalue, or for coefficients that differ by more than 12 decades"
)


def build_system(problem: Problem, comm: MPI.Intracomm = MPI.COMM_WORLD) -> ParameterizedSystem:
    """Return the problem's system A(ξ)u = b(ξ), with its outputs F(ξ). Collective.

    `notes["variance_share"]` has the fraction of each random field's variance that its modes keep.
    """
    domain, pde, time = make_domain(problem.mesh, comm), problem.equation, problem.time
    sides = Sides(domain, problem.boundaries)
    selections = [
        sides.select(qoi.ids, f"{qoi.key}.ids") if qoi.ids or qoi.kind == "flux" else None
        for qoi in problem.qoi
    ]
    whole = sides.select(None, "qoi") if any(qoi.kind == "flux" for qoi in problem.qoi) else None
    space = fd.FunctionSpace(domain.mesh, "CG", problem.element.degree)
    dx, ds = _measures(domain.mesh, problem.element)
    parts = Parts(State(space), has_time=time is not None)
    expression = Expressions(problem, domain, parts.state.u, sides.links)
    kappa = Diffusivity(pde.diffusivity, expression)
    bilinear, linear, test = _weak_form(pde, kappa, space, expression, dx)
    boundaries = Boundaries(problem.boundaries, sides, space, expression, ds)
    parts.add(bilinear + boundaries.bilinear, linear + boundaries.linear)
    positive = kappa.positive()
    start = (expression(pde.guess, "pde.guess"), "pde.guess") if pde.guess else None
    if time:
        positive[_CAPACITY] = expression.on_mesh(time.capacity, _CAPACITY)
        parts.add_mass(
            expression(time.capacity, _CAPACITY) * parts.state.trial * test * dx, _CAPACITY
        )
        start = expression(time.initial, "time.initial"), "time.initial"
    is_held = boundaries.conditions or boundaries.bilinear or pde.reaction != ZERO or time
    if not is_held and not any(parts.state.is_in(form) for form, _ in linear + boundaries.linear):
        raise InputError(
            "the problem is singular: with no Dirichlet or Robin condition and no reaction (pure "
            "Neumann), any constant can be added to the solution. Fix its value at a point",
            "boundary",
        )

    held = prescribed_dofs(boundaries.conditions)
    periodic = PeriodicNumbering(space, held, sides.links) if sides.links else None
    numbering = periodic or Numbering(space, held)
    discretisation = Discretisation(
        numbering, expression.symbols, parts, boundaries.conditions, start
    )
    points, _ = discretisation.integrals.quadrature(dx)
    for part in (expression.on_mesh(part, "pde.wind") for part in pde.wind):
        # It stays inside its kernels, where nothing else looks at it.
        if not (part.variables or expression.has_solution(part)):
            require_finite(points.values(part), comm, "pde.wind")
    of_u = {
        key: positive.pop(key) for key in list(positive) if expression.has_solution(positive[key])
    }
    system = discretisation.system(
        LinearForm(parts.linear),
        complete=periodic and periodic.complete,
        advice_if_singular=_ADVICE_IF_SINGULAR,
        positive={key: points.distinct(formula) for key, formula in positive.items()},
        diagnose=_positivity_check(of_u, discretisation, dx) if of_u else None,
        notes={"variance_share": expression.variance_fractions} if problem.fields else {},
    )
    fluxes = Fluxes(space, boundaries, whole, parts, kappa.value, ds) if whole else None
    outputs = FileOutputs(system, discretisation, expression, fluxes, kappa.value, dx, ds)
    blocks = list(map(outputs, problem.qoi, selections))
    labels = labels_of(problem.qoi, [block.count for block in blocks], problem.fields)
    system = replace(with_outputs(system, blocks), labels=labels)
    return system.in_time(problem.variables, time.end, time.steps, time.frames) if time else system


def _positivity_check(
    positive: dict[str, Formula], discretisation: Discretisation, dx: Any
) -> Callable[[Array, Array, Array], str | None]:
    """Return a check that the coefficients which hold u are not negative at a snapshot's state."""
    expression = discretisation.symbols.expression
    forms = {key: [(expression(apply("lt", c, 0)) * dx, key)] for key, c in positive.items()}

    def diagnose(*_: Array) -> str | None:
        for key, form in forms.items():
            if parallel.total(discretisation.numbering.comm, discretisation.snapshots.number(form)):
                return f"{key} is negative at the solution that was found, which is not physical"
        return None

    return diagnose


def _measures(mesh: Any, element: Element) -> tuple[Any, Any]:
    """Return dx and ds, with the element's quadrature degree."""
    given = element.quadrature_degree
    highest = max(element.degree, mesh.ufl_coordinate_element().embedded_subdegree)
    degree = 2 * highest + 1 if given is None else given
    # The partition decides the order of a tetrahedron's vertices, and these rules depend on it.
    lopsided = mesh.ufl_cell().cellname == "tetrahedron" and degree in (3, 4)
    return fd.dx(domain=mesh, degree=5 if lopsided else degree), fd.ds(domain=mesh, degree=degree)


def _weak_form(
    pde: Equation, kappa: Diffusivity, space: Any, expression: Expressions, dx: Any
) -> tuple[KeyedForms, KeyedForms, Any]:
    """Return the terms of a(u, v) and of L(v) inside the domain, and what tests ρ ∂u/∂t.

    With the L² product (·, ·),

        a(u, v) = (κ∇u, ∇v) + (cu, v) + (w·∇u, v),    L(v) = (f, v).

    Streamline diffusion adds (w·∇u, δ w·∇v) to a. SUPG tests the whole strong residual with δ w·∇v,
    cell by cell: it also adds (cu − ∇·(κ∇u), δ w·∇v) to a, and (f, δ w·∇v) to L.
    """
    u, v, mesh = fd.TrialFunction(space), fd.TestFunction(space), space.mesh()
    reaction = expression(pde.reaction, "pde.reaction")
    source = expression(pde.source, "pde.source")
    bilinear = [
        (kappa.times(grad(u), grad(v)), "pde.diffusivity"),
        (reaction * u * v, "pde.reaction"),
    ]
    linear, test = [(source * v, "pde.source")], v
    if pde.wind and len(pde.wind) != mesh.geometric_dimension:
        raise InputError(f"needs {mesh.geometric_dimension} components on this mesh", "pde.wind")
    wind = [expression.on_mesh(part, "pde.wind") for part in pde.wind]
    if any(part != ZERO for part in wind):
        w = as_vector([expression.symbols.expression(part) for part in wind])
        bilinear.append((dot(w, grad(u)) * v, "pde.wind"))
        if pde.stabilisation != "none":
            streamline_test = _delta(pde, kappa.along(wind), expression, wind) * dot(w, grad(v))
            bilinear.append((dot(w, grad(u)) * streamline_test, "pde.stabilisation"))
        if pde.stabilisation == "supg":
            rest_of_residual = reaction * u - kappa.divergence_of_flux(u)
            bilinear.append((rest_of_residual * streamline_test, "pde.stabilisation"))
            linear.append((source * streamline_test, "pde.source"))
            test = v + streamline_test
    return [(f * dx, key) for f, key in bilinear], [(f * dx, key) for f, key in linear], test


def _delta(
    pde: Equation, diffusivity: Formula, expression: Expressions, wind: list[Formula]
) -> Any:
    """Return δ as a UFL expression.

    A frozen δ is taken at the variables' means, so is free of ξ.
    """
    if pde.delta == "frozen":
        frozen = partial(at_mean, variables=expression.symbols.variables, count=expression.n_random)
        diffusivity, wind = frozen(diffusivity), list(map(frozen, wind))
    return expression.symbols.expression(
        delta(expression.mesh, diffusivity, wind, expression.solution)
    )
