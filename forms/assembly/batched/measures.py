"""The quadrature points of an integral, cell by cell or facet by facet, and what is known there."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_elements

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.batched.tables import Tables
from slspg.forms.assembly.integrals import Integrals, has_macro_element
from slspg.forms.assembly.quadrature import holds_inverse_map
from slspg.forms.assembly.spatial_points import SpatialPoints
from slspg.forms.mesh.geometry import reference_nodes
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import spatial

_NOT_POLYNOMIAL = (
    ufl.classes.GeometricFacetQuantity, ufl.classes.FacetAvg, ufl.classes.CellAvg,
    ufl.classes.BesselFunction, ufl.classes.JacobianInverse, ufl.classes.JacobianDeterminant,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Measure:
    """The quadrature rule of an integral on this rank, with the basis `tables` on it.

    `weights` has a row for each cell or facet, and the quadrature `points` are in that order.
    """

    tables: Tables
    points: SpatialPoints
    weights: Array


def measure_of(integrals: Integrals, form: Any) -> Measure:
    """Return the measure that a form's integrals share, or raise `NoFormulaError` if unsuited."""
    model = form.integrals()[0]
    if all(map(integrals.has_quadrature_space, form.integrals())):
        return _on_cells(integrals, model)
    is_default = model.metadata().get("quadrature_rule", "default") == "default"
    is_default &= not np.ndim(model.metadata()["quadrature_degree"])
    if model.integral_type() == "exterior_facet" and is_default and not integrals.mesh.extruded:
        return _on_boundary(integrals, form)
    raise NoFormulaError


def _on_cells(integrals: Integrals, integral: Any) -> Measure:
    mesh, space = integrals.mesh, integrals.quadrature(integral)[0].space
    cells = np.arange(mesh.cell_set.size)
    if (subdomain := integral.subdomain_id()) != "everywhere":
        cells = np.intersect1d(cells, mesh.cell_subset(subdomain).indices)
    tables = Tables(integrals.assembly.numbering, space, cells)
    weights = fd.assemble(ufl.Form([integral.reconstruct(integrand=fd.TestFunction(space))]))
    spatial_points = SpatialPoints(space, tables.nodes.ravel())
    return Measure(tables, spatial_points, weights.dat.data_ro[tables.nodes])


def _lagrange_basis(space: Any, degree: int, points: Array) -> Array:
    """Evaluate a discontinuous space's basis functions at reference points, along a last axis."""
    powers = np.array(list(product(range(degree + 1), repeat=points.shape[-1])))
    if space.mesh().ufl_cell().is_simplex:
        powers = powers[powers.sum(axis=1) <= degree]

    def monomials(at: Array) -> Array:
        return np.asarray(((2 * at[..., None, :] - 1) ** powers).prod(axis=-1))

    return np.asarray(monomials(points) @ np.linalg.inv(monomials(reference_nodes(space))))


def _on_boundary(integrals: Integrals, form: Any) -> Measure:
    """Return the measure of an integral over exterior facets.

    Firedrake has no space on the quadrature points of facets. But each function in the form is a
    polynomial on the reference cell, so its values at a cell's nodes give those on its facets.
    """
    mesh, model, elements = integrals.mesh, form.integrals()[0], extract_elements(form)
    if (
        holds_inverse_map(form)
        or has_macro_element(form)
        or internals.contains(form, *_NOT_POLYNOMIAL)
    ):
        raise NoFormulaError
    degree = max(e.embedded_superdegree for e in (*elements, mesh.ufl_coordinate_element()))
    space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)
    cells, facets = internals.boundary_facets(mesh, model.subdomain_id())
    points, weights, tangents = internals.facet_rule(mesh, model.metadata()["quadrature_degree"])
    mixing = _lagrange_basis(space, degree, points)[facets]
    tables = Tables(integrals.assembly.numbering, space, cells, mixing)
    spatial_points = SpatialPoints(space, tables.nodes.ravel(), mixing)

    jacobian = ufl.Jacobian(mesh)
    entries = [
        spatial_points.values(spatial(jacobian[at])) for at in np.ndindex(*jacobian.ufl_shape)
    ]
    maps = np.stack(entries, axis=-1).reshape(len(cells), len(weights), *jacobian.ufl_shape)
    edges = maps @ tangents[facets][:, None]
    return Measure(tables, spatial_points, weights * np.sqrt(np.linalg.det(edges.mT @ edges)))
