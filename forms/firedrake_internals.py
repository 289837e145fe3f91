"""Every private or internal name of Firedrake, UFL, TSFC and FInAT that the project relies on.

They may change in any release, so this is the file to check against a new Firedrake. Other modules
call the functions here, which say what is needed of each name.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from finat.element_factory import as_fiat_cell, create_element
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.assemble import get_assembler
from firedrake.cython import dmcommon
from firedrake.formmanipulation import split_form
from firedrake.function import Function
from firedrake.mesh import UNMARKED, plex_from_cell_list
from firedrake.ufl_expr import action
from mpi4py import MPI
from tsfc.ufl_utils import compute_form_data, extract_firedrake_constants
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from slspg.solvers.arrays import Array

# Expressions and forms

# The key under which the form compiler notes its estimate in an integral's metadata.
ESTIMATED_DEGREE = "estimated_polynomial_degree"


class Floor(ufl.classes.MathFunction):  # type: ignore[misc]
    """UFL has no floor, but its form compiler calls any C function by name."""

    def __init__(self, argument: Any) -> None:
        super().__init__("floor", argument)

    def _ufl_expr_reconstruct_(self, argument: Any) -> "Floor":
        return Floor(argument)

    def derivative(self) -> Any:
        return ufl.zero()


def function_name(expression: Any) -> str:
    """Return the name of a `MathFunction`, such as "exp"."""
    return str(expression._name)


def with_operands(expression: Any, *operands: Any) -> Any:
    """Return the expression's outermost operation, applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def contains(expression: Any, *kinds: type) -> bool:
    """Return whether any node of the expression is an instance of one of these UFL classes."""
    return any(has_type(expression, kind) for kind in kinds)


def branches_on(form: Any, function: Any) -> bool:
    """Return whether the function is in the condition of a conditional, or in a floor."""
    functions = extract_type(form, ufl.classes.MathFunction)
    conditions = [*extract_type(form, ufl.classes.Condition)]
    conditions += [node for node in functions if isinstance(node, Floor)]
    return any(
        function in extract_type(test, ufl.coefficient.BaseCoefficient) for test in conditions
    )


def arguments_in(form: Any) -> set[Any]:
    """Return the test and trial functions, even of a form that is not linear in them."""
    return set(extract_type(form, ufl.argument.BaseArgument))


def functions_in(form: Any) -> list[Any]:
    """Return the functions of any form, in the order in which they were made."""
    return sorted(extract_type(form, ufl.coefficient.BaseCoefficient), key=lambda f: int(f.count()))


def replaced_in(integral: Any, stand_ins: dict[Any, Any]) -> Any:
    """Replace terminals in an integral. Unlike `ufl.replace` of a form, any integrand will do."""
    return integral.reconstruct(integrand=ufl.replace(integral.integrand(), stand_ins))


def integrals_of(form: Any) -> Any:
    """Return the part of a sum of forms and cofunctions that is still to be assembled."""
    if isinstance(form, ufl.FormSum):
        pairs = zip(form.weights(), form.components(), strict=True)
        return sum((w * part for w, part in pairs if isinstance(part, ufl.Form)), ufl.Form([]))
    return form if isinstance(form, ufl.Form) else ufl.Form([])


def is_zero(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return bool(form.empty() or form_in_index_notation(form).empty())
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)


def identity_of(form: Any) -> Hashable:
    """Return a key that two forms share if they are equal and hold the same data."""
    return form.signature(), form.coefficients(), constants_in(form)


def load_of(bilinear: Any, residual: Any, u: Any) -> Any:
    """Return the L of a `LinearVariationalProblem`, which keeps only F = a(u, v) − L(v).

    L may hold u too, as in a step in time, so it is a(u, v) − F with the equal integrals cancelled.
    """
    applied, kept = list(action(bilinear, u).integrals()), []
    identities = [identity_of(ufl.Form([integral])) for integral in applied]
    for integral in integrals_of(residual).integrals():
        if (own := identity_of(ufl.Form([integral]))) in identities:
            del applied[identities.index(own)], identities[identities.index(own)]
        else:
            kept.append(-integral)
    load = ufl.Form([*applied, *kept])
    if not isinstance(residual, ufl.FormSum):
        return load
    pairs = zip(residual.components(), residual.weights(), strict=True)
    vectors = [(part, -weight) for part, weight in pairs if not isinstance(part, ufl.Form)]
    return ufl.FormSum(*vectors, *[(load, 1)] * (not load.empty()))


def operators_in(expression: Any) -> list[Any]:
    """Return the outermost interpolations and external operators, which are assembled first."""
    integrands = [expression]
    if isinstance(expression, ufl.Form):
        integrands = [integral.integrand() for integral in expression.integrals()]
    found, seen = [], set()
    while integrands:
        if (node := integrands.pop()) not in seen:
            seen.add(node)
            if isinstance(node, ufl.core.base_form_operator.BaseFormOperator):
                found.append(node)
            else:
                integrands += node.ufl_operands
    return found


def constants_in(form: Any) -> tuple[Any, ...]:
    """Return the `Constant`s of a form or an expression.

    UFL does not count them as coefficients.
    """
    return tuple(extract_firedrake_constants(form))


def expression_in_index_notation(expression: Any) -> Any:
    """Return the real expression, with derivatives taken and tensor algebra in indices."""
    return remove_complex_nodes(expand_derivatives(expression))


def form_in_index_notation(form: Any) -> Any:
    """Return the real form, with derivatives taken and tensor algebra written out in indices.

    Integrals that turn out to be zero are dropped.
    """
    return preprocess_form(form, complex_mode=False)


def is_multilinear(form: Any) -> bool:
    """Return whether each term of the form is linear in each of the form's arguments."""
    try:
        check_form_arity(form_in_index_notation(form), form.arguments())
    except ArityMismatch:
        return False
    return True


def compiled_integrals(form: Any) -> Iterator[tuple[tuple[int, ...], list[Any]]]:
    """Yield the block of a mixed space and the integrals of each kernel that Firedrake compiles.

    Each integral has a tuple of subdomain ids, and the `ESTIMATED_DEGREE`, which is a pair on an
    extruded mesh.
    """
    for block, part in split_form(form):
        if isinstance(part, ufl.Form) and not part.empty():
            yield from ((block, group.integrals) for group in compute_form_data(part).integral_data)


def one_point_rule(mesh: Any, point: Array) -> Any:
    """Return the quadrature rule with the weight 1 at this point of the reference cell."""
    rule = QuadratureRule(PointSet([point]), [1.0], as_fiat_cell(mesh.ufl_cell()))
    rule.ufl_signature = f"one point at {point.tolist()}"
    return rule


# Assembly


def assembler(
    form: Any,
    integral_types: tuple[str, ...] | None = None,
    compiler: Mapping[str, Any] | None = None,
) -> Any:
    """Return an object with `allocate()` and `assemble(tensor)`, which analyses its form only once.

    Its matrices are AIJ, with room for integrals of `integral_types`: by default the form's own.
    `compiler` has parameters for the form compiler.
    """
    return get_assembler(
        form,
        mat_type="aij",
        allocation_integral_types=integral_types,
        form_compiler_parameters=dict(compiler) if compiler else None,
    )


def zero_matrix(form: Any, integral_types: tuple[str, ...]) -> Any:
    """Return a matrix for `assembler` to fill, whose pattern can be read while it is empty."""
    matrix = assembler(form, integral_types).allocate()
    matrix.M.assemble()
    return matrix


# Dirichlet conditions


def basis_contents(basis: Any) -> tuple[Sequence[Any], bool]:
    """Return the functions of a `VectorSpaceBasis`, and whether it also has the vector of ones."""
    return basis._vecs, bool(basis._constant)


def stated_value(condition: Any) -> Any:
    """Return the present value of a `DirichletBC`, with its constants still in it."""
    # Firedrake interpolates or projects an expression at once, and keeps the means to do so again.
    if (update := getattr(condition, "_function_arg_update", None)) is None:
        return condition.function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def unrestricted(condition: Any, space: Any) -> Any:
    """Move a condition of a problem with `restrict=True` to the problem's original `space`."""
    value, part = stated_value(condition), space
    for index in condition._indices:
        part = part.sub(index)
    if isinstance(value, Function) and value.function_space() == condition.function_space():
        value = Function(part).interpolate(value)
    return type(condition)(part, value, condition.sub_domain)


def whole_space(condition: Any) -> Any:
    """Return the solution's space, of which a `DirichletBC` may set only a part or component."""
    # Only from Firedrake 2026.10 is this the condition's `parent_function_space`.
    space = condition.function_space()
    while space.parent is not None:
        space = space.parent
    return space


# Elements


def is_macro_element(element: Any) -> bool:
    """Return whether the element is piecewise polynomial on a subdivision of its cell."""
    return bool(create_element(element).complex.is_macrocell())


def cells_share_nodes(space: Any) -> bool:
    """Return whether some nodes belong to a vertex, an edge or a face."""
    element = space.finat_element
    return bool(element.entity_dofs() != element.entity_closure_dofs())


def _simplex_factors(element: Any) -> list[Any]:
    """Return FIAT's element on a simplex, or its elements on the cell's intervals."""
    whole = create_element(element)
    factors = [whole] if element.cell.is_simplex else whole.product.factors
    return [factor.fiat_equivalent for factor in factors]


def nodes_by_factor(element: Any) -> list[list[tuple[float, ...]]]:
    """Return a scalar Lagrange element's reference nodes on each simplex factor of the cell."""
    return [
        [next(iter(node.get_point_dict())) for node in factor.dual_basis()]
        for factor in _simplex_factors(element)
    ]


def basis_by_factor(element: Any, point: Array) -> list[Array]:
    """Evaluate the basis functions of each simplex factor at a point of the reference cell."""
    factors = _simplex_factors(element)
    parts = point.reshape(len(factors), -1)
    no_derivative = (0,) * parts.shape[1]
    return [
        factor.tabulate(0, [part])[no_derivative][:, 0]
        for factor, part in zip(factors, parts, strict=True)
    ]


# Meshes

# The subdomain id of the cells or facets that have no other.
UNMARKED_ID: int = UNMARKED
# The labels of a DMPlex that hold the ids of cells and facets, and that mark the boundary with 1.
CELL_IDS, FACET_IDS, EXTERIOR_FACETS = "Cell Sets", "Face Sets", "exterior_facets"


def locate(mesh: Any, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return this rank's cell of each point, or −1, and the point's reference coordinates."""
    cells, reference, _ = mesh.locate_cells_ref_coords_and_dists(points, tolerance)
    return cells, reference[:, : mesh.topological_dimension]


def boundary_facets(mesh: Any, subdomain: Any) -> tuple[Array, Array]:
    """Return the cell and local number of each exterior facet of a subdomain on this rank."""
    facets = mesh.exterior_facets
    cells, local_facets = (
        facets.facet_cell.ravel(),
        facets.local_facet_dat.data_ro_with_halos.ravel(),
    )
    chosen = np.flatnonzero(cells < mesh.cell_set.size)
    if subdomain != "everywhere":
        chosen = np.intersect1d(chosen, facets.subset(subdomain).indices)
    return cells[chosen], local_facets[chosen].astype(int)


def facet_rule(mesh: Any, degree: int) -> tuple[Array, Array, Array]:
    """Return the form compiler's quadrature rule on the facets of the reference cell.

    The result is each facet's points, the common weights, and each facet's tangents as columns.
    """
    cell, dimension = as_fiat_cell(mesh.ufl_cell()), mesh.topological_dimension - 1
    rule = create_quadrature(cell.construct_subelement(dimension), degree)
    corners = np.vstack([np.zeros(dimension), np.eye(dimension)])
    maps = [cell.get_entity_transform(dimension, k) for k in sorted(cell.get_topology()[dimension])]
    images = np.array([[to_cell(corner) for corner in corners] for to_cell in maps], dtype=float)
    tangents = images[:, 1:] - images[:, :1]
    points = np.reshape(rule.get_points(), (len(rule.get_weights()), dimension))
    return images[:, :1] + points @ tangents, np.asarray(rule.get_weights()), tangents.mT


def plex_of(mesh: Any) -> Any:
    """Return the PETSc DMPlex that holds the mesh's topology and labels."""
    return mesh.topology_dm


def plex_from_cells(
    dimension: int, cells: Array | None, points: Array | None, comm: MPI.Intracomm, name: str
) -> Any:
    """Return a DMPlex that lies wholly on rank 0, which alone gives `cells` and `points`.

    Collective.
    """
    return plex_from_cell_list(dimension, cells, points, comm, name)


def declare_facet_ids(mesh: Any, ids: Sequence[int]) -> None:
    """Make ids that were added to a finished mesh usable in `ds` and `DirichletBC`.

    Firedrake does these two things for the labels that it finds when it makes a mesh. `ids` are
    all of them, old and new.
    """
    dmcommon.complete_facet_labels(plex_of(mesh))
    mesh.exterior_facets.unique_markers = list(ids)
