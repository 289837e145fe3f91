"""Karhunen–Loève sums on a Firedrake mesh."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from slspg.forms.assembly.spatial_points import quadrature_space
from slspg.forms.mesh.geometry import coordinates
from slspg.forms.mesh.seams import periods
from slspg.forms.mesh.sides import Link
from slspg.forms.problem import RandomField
from slspg.forms.random_fields.covariance import Grid, box_modes, grid_modes, negative_variance
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, spatial
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import AccuracyWarning, InputError

COVARIANCES = ("separable-exponential", "exponential", "gaussian", "matern")
# An excess of this fraction of the variance is about the accuracy of the modes themselves.
_MOST_NEGATIVE_VARIANCE = 0.01
# The constants of each field that `random_field` has made, while they are in use.
_FIELD_OF: WeakKeyDictionary[Any, object] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes std·√λ_m·φ_m(x) as formulas with UFL leaves, and their eigenvalues λ_m.

    `variance_fraction` is Σλ_m/|D|: the fraction of the field's variance, integrated over the
    domain D, that the modes keep.
    """

    formulas: list[Formula]
    eigenvalues: Array
    variance_fraction: float


def karhunen_loeve(
    mesh: Any, field: RandomField, degree: int = 1, links: Sequence[Link] = ()
) -> Modes:
    """Compute a field's leading modes on a mesh. Collective.

    Modes with no closed form are interpolated in elements of at least this `degree`. They are
    periodic where the mesh is, and across the `links` of a parameter file's sides.
    """
    _validate(field)
    comm, length, count = mesh.comm, field.correlation_length, len(field.indices)
    vertices = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lower = np.min(comm.allgather(vertices.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(vertices.max(axis=0, initial=-np.inf)), axis=0)
    volume = float(fd.assemble(fd.Constant(1) * fd.dx(domain=mesh)))
    is_box = math.isclose(volume, (upper - lower).prod(), rel_tol=1e-9)
    lengths = _periods(mesh, field, upper - lower, links)
    if field.covariance == "separable-exponential" and is_box and np.isinf(lengths).all():
        axes = [spatial(x) for x in fd.SpatialCoordinate(mesh)]
        eigenvalues, shapes = box_modes(axes, lower, upper, length, count)
        modes = [math.sqrt(value) * shape for value, shape in zip(eigenvalues, shapes, strict=True)]
    else:
        grid = Grid.around(lower, upper, length)
        points, own_weights = _quadrature(mesh, wanted=volume / grid.spacing.prod())
        # A curved cell may bulge out of the box around the nodes.
        least = np.min(comm.allgather(np.vstack([lower, points]).min(axis=0)), axis=0)
        most = np.max(comm.allgather(np.vstack([upper, points]).max(axis=0)), axis=0)
        if (least < lower - grid.spacing).any() or (most > upper + grid.spacing).any():
            grid = Grid.around(least, most, length)
        weights = comm.reduce(grid.lump(points, own_weights))
        found = None
        if comm.rank == 0:
            found = grid_modes(
                grid, weights, field.covariance, length, field.smoothness, count, lengths
            )
        eigenvalues, values = comm.bcast(found)
        space = fd.FunctionSpace(mesh, "CG", max(2, degree))
        nodes = coordinates(mesh, space.ufl_element()).dat.data_ro.reshape(-1, len(lower))
        modes = [spatial(fd.Function(space)) for _ in values]
        for mode, on_grid in zip(modes, values, strict=True):
            mode.value.dat.data_wo[:] = grid.interpolate(on_grid, nodes)
    kept = min(1.0, float(eigenvalues.sum()) / volume)
    return Modes([field.std * mode for mode in modes], eigenvalues, kept)


def _periods(mesh: Any, field: RandomField, extent: Array, links: Sequence[Link]) -> Array:
    """Return the period along each axis, or infinity, and warn if the field cannot follow it."""
    name = f"the field {field.name}" if field.name else "the random field"
    if (found := periods(mesh, extent, links)) is None:
        warnings.warn(
            f"{name} is not periodic, although the domain is: points on the two sides of a seam "
            "are taken to be far apart. A field wraps around only along the axes",
            AccuracyWarning,
            stacklevel=2,
        )
        return np.full(len(extent), np.inf)
    if len(finite := found[np.isfinite(found)]):
        excess = negative_variance(
            field.covariance, finite / field.correlation_length, field.smoothness
        )
        if excess > _MOST_NEGATIVE_VARIANCE:
            warnings.warn(
                f"the correlation length of {name} is too long for its period: no periodic "
                f"field has this covariance, and the nearest has {excess:.0%} more variance",
                AccuracyWarning,
                stacklevel=2,
            )
    return found


def random_field(
    mesh: Any,
    constants: Sequence[Any],
    covariance: str,
    correlation_length: float,
    *,
    std: float = 1.0,
    smoothness: float | None = None,
) -> tuple[Any, float]:
    """Make the truncated Karhunen–Loève expansion std·Σ_m √λ_m·φ_m(x)·constants[m]. Collective.

    Args:
        mesh: A Firedrake mesh.
        constants: A `Constant` for each mode, the largest λ first. Give each a law in `laws`.
        covariance: "separable-exponential", "exponential", "gaussian" or "matern".
        correlation_length: The length by which the kernel divides distances.
        std: The standard deviation of the whole field, for constants of variance 1.
        smoothness: The ν of the Matérn kernel.

    Returns:
        The field as a UFL expression, and the fraction of its variance that these modes keep.
    """
    name: Any = covariance.strip().lower()
    field = RandomField("", range(len(constants)), name, correlation_length, std, smoothness)
    modes, symbols = karhunen_loeve(mesh, field), Symbols(Variables([], []))
    terms = [symbols.expression(f) * c for f, c in zip(modes.formulas, constants, strict=True)]
    _FIELD_OF.update(dict.fromkeys(filter(_is_constant, constants), object()))
    return sum(terms), modes.variance_fraction


def _is_constant(given: Any) -> bool:
    return isinstance(given, fd.Constant | fd.Function)


def fields_among(constants: Sequence[Any]) -> dict[str, Sequence[int]]:
    """Return the positions of each field's constants, named "field", or "field 1" and so on."""
    found: dict[object, list[int]] = {}
    for m, constant in enumerate(constants):
        if constant in _FIELD_OF:
            found.setdefault(_FIELD_OF[constant], []).append(m)
    names = [f"field {k + 1}" for k in range(len(found))] if len(found) != 1 else ["field"]
    return dict(zip(names, found.values(), strict=True))


def _validate(field: RandomField) -> None:
    def require(holds: object, key: str, cause: str) -> None:
        if not holds:
            raise InputError(cause, f"fields.{field.name}.{key}" if field.name else key)

    require(field.covariance in COVARIANCES, "covariance", f"choose {', '.join(COVARIANCES)}")
    require(0 < field.correlation_length < math.inf, "correlation_length", "must be positive")
    require(0 <= field.std < math.inf, "std", "must be finite and not negative")
    require(field.indices, "variables", "a field needs at least one variable")
    if field.covariance == "matern":
        require(0 < (field.smoothness or 0) < math.inf, "smoothness", "matern needs a positive one")
    else:
        require(field.smoothness is None, "smoothness", "only the covariance matern has one")


def _quadrature(mesh: Any, wanted: float) -> tuple[Array, Array]:
    """Return this rank's points and weights of a rule with about 4·`wanted` points in all."""
    cell, dimension = mesh.ufl_cell(), mesh.topological_dimension
    cells = mesh.comm.allreduce(fd.FunctionSpace(mesh, "DG", 0).dof_dset.size)
    # Powers of two keep the count of compiled kernels small.
    exponent = np.ceil(np.log2(4 * wanted / cells) / dimension - 0.01)
    along = 2 ** int(np.clip(exponent, 1, 6))  # Points along each axis of a cell.
    degree = min(2 * along - 1, {1: 127, 2: 31, 3: 15}[dimension])
    if cell.cellname == "tetrahedron":
        # Only these rules are symmetric, and the partition decides a cell's order of vertices.
        degree = 2 if along == 2 else 5
    space = quadrature_space(mesh, degree)
    weights = fd.assemble(fd.TestFunction(space) * fd.dx(degree=degree))
    points = coordinates(mesh, space.ufl_element()).dat.data_ro
    return points.reshape(-1, mesh.geometric_dimension), weights.dat.data_ro
