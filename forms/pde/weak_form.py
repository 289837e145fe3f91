"""The weak form of −∇·(κ∇u) + w·∇u + cu = f, as a parameter file states it."""

from dataclasses import replace
from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl import as_vector, dot, grad

from slspg.forms.assembly.dirichlet import prescribed_dofs
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.numbering import Numbering
from slspg.forms.assembly.outputs import with_outputs
from slspg.forms.assembly.periodic import PeriodicNumbering
from slspg.forms.assembly.places import require_finite
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.mesh.sides import Sides
from slspg.forms.pde.boundaries import Boundaries
from slspg.forms.pde.diffusivity import Diffusivity
from slspg.forms.pde.expressions import Expressions
from slspg.forms.pde.flux import Fluxes
from slspg.forms.pde.outputs import FileOutputs
from slspg.forms.pde.stabilisation import at_mean, delta
from slspg.forms.problem import Element, Equation, Problem, labels_of
from slspg.solvers.chaos.formula import ZERO, Formula
from slspg.solvers.errors import InputError
from slspg.solvers.system import ParameterizedSystem

# Each form has the key of the parameter file that error messages name for it.
Forms = list[tuple[Any, str]]
_ADVICE_IF_SINGULAR = (
    "Look for a body with no Dirichlet or Robin condition and no reaction, for a negative reaction "
    "that meets an eigenvalue, or for coefficients that differ by more than 12 decades"
)


def build_system(problem: Problem, comm: MPI.Intracomm = MPI.COMM_WORLD) -> ParameterizedSystem:
    """The problem's system A(ξ)u = b(ξ), with its outputs F(ξ). Collective.

    `notes["variance_share"]` has what each random field's modes keep.
    """
    domain, pde = make_domain(problem.mesh, comm), problem.equation
    sides = Sides(domain, problem.boundaries)
    selections = [
        sides.select(qoi.ids, f"{qoi.key}.ids") if qoi.ids or qoi.kind == "flux" else None
        for qoi in problem.qoi
    ]
    whole = sides.select(None, "qoi") if any(qoi.kind == "flux" for qoi in problem.qoi) else None
    space = fd.FunctionSpace(domain.mesh, "CG", problem.element.degree)
    dx, ds = _measures(domain.mesh, problem.element)
    expression = Expressions(problem, domain)
    kappa = Diffusivity(pde.diffusivity, expression)
    bilinear, linear = _weak_form(pde, kappa, space, expression, dx)
    boundaries = Boundaries(problem.boundaries, sides, space, expression, ds)
    bilinear, linear = bilinear + boundaries.bilinear, linear + boundaries.linear
    if not (boundaries.conditions or boundaries.bilinear) and pde.reaction == ZERO:
        raise InputError(
            "the problem is singular: with no Dirichlet or Robin condition and no reaction (pure "
            "Neumann), any constant can be added to the solution. Fix its value at a point",
            "boundary",
        )

    held = prescribed_dofs(boundaries.conditions)
    periodic = PeriodicNumbering(space, held, sides.links) if sides.links else None
    numbering = periodic or Numbering(space, held)
    discretisation = Discretisation(numbering, expression.symbols, bilinear, boundaries.conditions)
    points, _ = discretisation.integrals.quadrature(dx)
    for part in pde.wind:
        if not part.variables:  # It stays inside its kernels, where nothing else looks at it.
            require_finite(points.values(expression.placed(part, "pde.wind")), comm, "pde.wind")
    system = discretisation.system(
        LinearForm(linear),
        complete=periodic and periodic.complete,
        advice_if_singular=_ADVICE_IF_SINGULAR,
        positive={key: points.distinct(formula) for key, formula in kappa.positive().items()},
        notes={"variance_share": expression.variance_shares} if problem.fields else {},
    )
    fluxes = Fluxes(space, boundaries, whole, bilinear, linear, kappa.value, ds) if whole else None
    outputs = FileOutputs(system, discretisation, expression, fluxes, kappa.value, dx, ds)
    blocks = list(map(outputs, problem.qoi, selections))
    labels = labels_of(problem.qoi, [block.count for block in blocks], problem.fields)
    return replace(with_outputs(system, blocks), labels=labels)


def _measures(mesh: Any, element: Element) -> tuple[Any, Any]:
    """dx and ds, with the element's quadrature degree."""
    given = element.quadrature_degree
    degree = 2 * element.degree + 1 if given is None else given
    # The partition decides the order of a tetrahedron's vertices, and these rules depend on it.
    lopsided = mesh.ufl_cell().cellname == "tetrahedron" and degree in (3, 4)
    return fd.dx(domain=mesh, degree=5 if lopsided else degree), fd.ds(domain=mesh, degree=degree)


def _weak_form(
    pde: Equation, kappa: Diffusivity, space: Any, expression: Expressions, dx: Any
) -> tuple[Forms, Forms]:
    """The terms of a(u, v) and of L(v) inside the domain. (·, ·) is the L² product.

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
    linear = [(source * v, "pde.source")]
    if pde.wind and len(pde.wind) != mesh.geometric_dimension:
        raise InputError(f"needs {mesh.geometric_dimension} components on this mesh", "pde.wind")
    wind = [expression.placed(part, "pde.wind") for part in pde.wind]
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
    return [(f * dx, key) for f, key in bilinear], [(f * dx, key) for f, key in linear]


def _delta(
    pde: Equation, diffusivity: Formula, expression: Expressions, wind: list[Formula]
) -> Any:
    """δ as a UFL expression. A frozen one is taken at the variables' means, so is free of ξ."""
    if pde.delta == "frozen":
        variables = expression.symbols.variables
        diffusivity = at_mean(diffusivity, variables)
        wind = [at_mean(part, variables) for part in wind]
    return expression.symbols.expression(delta(expression.mesh, diffusivity, wind))
