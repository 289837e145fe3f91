"""Stability constants: how well the error that a method minimises controls the other errors.

If ũ minimises the error e in the norm Θ, and ‖x‖²_Θ′ ≤ C·‖x‖²_Θ for all x, then

    ‖e(ũ)‖²_Θ′ ≤ C·min_x ‖e(x)‖²_Θ

(Lee, Carlberg and Elman, section 4). Each C follows from the extreme singular values of A(ξ) and
F(ξ), as in their Table 2.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg, optimize

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.values import in_order
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separated import matrix_at, outputs_at
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.spatial.regularity import SingularError

# The constants are printed to five digits. The solves within Lanczos must be better than it is.
_LANCZOS_TOLERANCE, _SOLVE_TOLERANCE = 1e-7, 1e-10
# Lanczos needs about as many steps as a mesh has nodes along a side.
_MOST_LANCZOS_STEPS = 20_000
# The search over a range takes a smaller relative gain for none.
_LEAST_GAIN = 1e-6
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class StabilityConstants:
    """Extreme singular values of A(ξ) and F(ξ), and the constants that follow from them.

    The singular values of F are None without outputs. `definite` says whether A is symmetric
    positive definite, and so has an energy norm.
    """

    sigma_min_A: float
    sigma_max_A: float
    sigma_min_F: float | None
    sigma_max_F: float | None
    definite: bool

    @property
    def table(self) -> dict[str, dict[str, float]]:
        """`table[minimised][measured]` is a C with ‖e‖²_measured ≤ C·‖e‖²_minimised for all e.

        The squared norms are `energy` eᵀAe, `residual` ‖Ae‖², `solution` ‖e‖² and `output` ‖Fe‖².
        They are Θ = A, AᵀA, 2 and FᵀF in Lee, Carlberg and Elman, Table 2.
        """
        low, high = self.sigma_min_A, self.sigma_max_A
        # The least and the greatest that each squared norm can be on a unit vector.
        bounds = {"energy": (low, high)} if self.definite else {}
        bounds |= {"residual": (low**2, high**2), "solution": (1.0, 1.0)}
        if self.sigma_min_F is not None and self.sigma_max_F is not None:
            bounds["output"] = (self.sigma_min_F**2, self.sigma_max_F**2)

        def constant(minimised: str, measured: str) -> float:
            if minimised == measured:
                return 1.0
            least, greatest = bounds[minimised][0], bounds[measured][1]
            return greatest / least if least else math.inf

        table = {row: {column: constant(row, column) for column in bounds} for row in bounds}
        if self.definite:
            # These two norms share their eigenvectors, which gives sharper constants.
            table["energy"]["residual"], table["residual"]["energy"] = high, 1 / low
        return table

    def __str__(self) -> str:
        lines = [f"σ_min(A) = {self.sigma_min_A:.4g}, σ_max(A) = {self.sigma_max_A:.4g}"]
        if self.sigma_max_F is not None:
            lines.append(f"σ_min(F) = {self.sigma_min_F:.4g}, σ_max(F) = {self.sigma_max_F:.4g}")
        lines.append("minimised \\ measured" + "".join(f"{norm:>12}" for norm in self.table))
        for norm, row in self.table.items():
            lines.append(f"{norm:<20}" + "".join(f"{value:>12.5g}" for value in row.values()))
        return "\n".join(lines)


def stability_constants(
    system: ParameterizedSystem, at: Any = None, *, over: Any = None
) -> StabilityConstants:
    """Return the constants C of ‖e‖²_measured ≤ C·‖e‖²_minimised (the paper, section 4).

    Values are a number for all variables, one for each, or a mapping from their names. The call
    is collective.

    Args:
        system: A linear steady system.
        at: Values of the variables. By default they are at their medians.
        over: A pair (lower, upper) of such values, instead of `at`. The extremes are searched
            for one variable at a time, so one that only a joint move reaches can be missed.

    Returns:
        The extreme singular values of A(ξ) and F(ξ), with the `table` of constants.
    """
    if not isinstance(system, ParameterizedSystem):
        raise InputError("expected a system, as slspg.from_forms makes one", "system")
    if not system.is_linear_and_steady:
        raise InputError("stability constants are those of a linear, steady system", "system")
    variables = system.variables
    if at is not None and over is not None:
        raise InputError("give either `at` or `over`, not both", "over")
    if over is None:
        point = variables.centre if at is None else _point(variables, at, "at")
        with system.as_read():
            return _at_point(system, point)
    if isinstance(over, Mapping | str) or not hasattr(over, "__len__") or len(over) != 2:
        raise InputError("expected a pair (lower, upper)", "over")
    lower, upper = (_point(variables, end, "over") for end in over)
    if (lower > upper).any():
        raise InputError("the lower end lies above the upper one", "over")
    with system.as_read():
        return _over_range(system, lower, upper)


def _point(variables: Variables, values: Any, key: str) -> Array:
    """Return the standard coordinates of the values that the user gave."""
    expected = f"expected a finite value in the range of each of: {', '.join(variables.names)}"
    try:
        ordered = np.asarray(in_order(variables, values), dtype=float)
        physical = np.broadcast_to(np.squeeze(ordered), len(variables))
    except InputError as error:
        raise InputError(f"{expected}. But {error.cause}", key) from None
    except (TypeError, ValueError):
        raise InputError(expected, key) from None
    with np.errstate(all="ignore"):
        point = variables.standard(physical)
    if not np.isfinite(point).all():
        raise InputError(expected, key)
    return point


def _over_range(system: ParameterizedSystem, lower: Array, upper: Array) -> StabilityConstants:
    seen: dict[tuple[float, ...], StabilityConstants] = {}

    def value(point: Array, name: str) -> float:
        if (key := tuple(point)) not in seen:
            seen[key] = _at_point(system, point)
        return float(getattr(seen[key], name))

    def extreme(name: str) -> float:
        sign = 1 if "min" in name else -1
        return sign * _minimum(lambda point: sign * value(point, name), lower, upper)

    return StabilityConstants(
        sigma_min_A=extreme("sigma_min_A"),
        sigma_max_A=extreme("sigma_max_A"),
        sigma_min_F=extreme("sigma_min_F") if system.outputs else None,
        sigma_max_F=extreme("sigma_max_F") if system.outputs else None,
        definite=all(constants.definite for constants in seen.values()),
    )


def _minimum(function: Callable[[Array], float], lower: Array, upper: Array) -> float:
    """Minimise by coordinate descent in a box, from the best of its centre and two corners."""
    point = min([(lower + upper) / 2, lower, upper], key=function).copy()
    n_grid_points = 17 if len(point) == 1 else 5
    grids = np.linspace(lower, upper, n_grid_points).T
    least = function(point)
    while True:
        before = least
        for axis, grid in enumerate(grids):
            value, coordinate = _minimum_along(function, point, axis, grid)
            if value < least:
                least, point[axis] = value, coordinate
        if least >= before - _LEAST_GAIN * abs(before):
            return float(least)


def _minimum_along(
    function: Callable[[Array], float], point: Array, axis: int, grid: Array
) -> tuple[float, float]:
    """Return the least value as one coordinate runs over a grid, and where it is taken.

    A minimum inside the grid is refined.
    """

    def along(coordinate: float) -> float:
        moved = point.copy()
        moved[axis] = coordinate
        return function(moved)

    values = [along(coordinate) for coordinate in grid]
    k = int(np.argmin(values))
    best = values[k], grid[k]
    at_ends = min(values[0], values[-1])
    if values[k] < at_ends - _LEAST_GAIN * abs(values[k]):
        options = {"xatol": 1e-9 * (grid[-1] - grid[0])}
        found = optimize.minimize_scalar(along, bounds=(grid[k - 1], grid[k + 1]), options=options)
        best = min(best, (found.fun, found.x))
    return best


def _at_point(system: ParameterizedSystem, point: Array) -> StabilityConstants:
    with ExitStack() as cleanup:

        def own(petsc_object: Any) -> Any:
            cleanup.callback(petsc_object.destroy)
            return petsc_object

        matrix = own(matrix_at(system, point))
        if not math.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            values = system.variables.physical(point).tolist()
            raise InputError(f"the matrix is not finite where the variables are {values}")
        x, y = map(own, matrix.createVecs())

        def normal(vector: Array) -> Array:
            x.array[:] = vector
            matrix.mult(x, y)
            matrix.multTranspose(y, x)
            return np.array(x.array_r)

        high = _norm(system, normal)
        low, definite = _least_singular_value(system, local_rows(matrix))
    low_F, high_F = _output_extremes(system, point) if system.outputs else (None, None)
    # The search over a range must take the same turns on every rank.
    constants: StabilityConstants = system.comm.bcast(
        StabilityConstants(low, high, low_F, high_F, bool(definite))
    )
    return constants


def _least_singular_value(system: ParameterizedSystem, rows: Any) -> tuple[float, bool]:
    """Return σ_min(A) = 1 / ‖A⁻¹‖₂ from A's local rows, and whether A is positive definite."""
    model = Model(system)
    stack = model.stack([rows])
    try:
        solver = model.spatial(stack).solver(stack.values, _SOLVE_TOLERANCE)
    except SingularError:
        return 0.0, False

    def inverse_of_normal(vector: Array) -> Array:
        return solver.solve(vector[:, None], steps="TN")[:, 0]

    norm_of_inverse = _norm(system, inverse_of_normal)
    solver.destroy()
    return 1 / norm_of_inverse, solver.is_definite


def _output_extremes(system: ParameterizedSystem, point: Array) -> tuple[float, float]:
    """Return σ_min and σ_max of F (n_o × n_x).

    With n_o < n_x it has a null space, and σ_min is 0.
    """
    comm, outputs = system.comm, outputs_at(system, point)
    if not all(comm.allgather(np.isfinite(outputs).all())):
        values = system.variables.physical(point).tolist()
        raise InputError(f"the outputs are not finite where the variables are {values}")
    high = _norm(system, lambda vector: outputs.T @ comm.allreduce(outputs @ vector))
    if len(outputs) < system.n_x:
        return 0.0, high
    # F is dense, so with an output for every unknown the system is a small one.
    low = float(linalg.svdvals(np.hstack(comm.allgather(outputs)))[-1])
    round_off = len(outputs) * _EPSILON * high
    return (low if low > round_off else 0.0), high


def _norm(system: ParameterizedSystem, normal: Callable[[Array], Array]) -> float:
    """Return ‖B‖₂ by Lanczos on `normal`, which applies BᵀB to this rank's rows.

    Step k extends a tridiagonal matrix by β_k·q_{k+1} = BᵀB·q_k − α_k·q_k − β_{k−1}·q_{k−1}. Its
    largest eigenvalue, with the eigenvector s, lies within β_k·|s_k| of an eigenvalue of BᵀB. It
    converges to ‖B‖₂² without reorthogonalisation, so three vectors are enough. SciPy's `eigsh`
    would need whole vectors on one rank.
    """
    comm = system.comm

    def dot(a: Array, b: Array) -> float:
        return float(comm.allreduce(float(a @ b)))

    current = np.random.default_rng(comm.rank).standard_normal(system.n_local)
    current /= math.sqrt(dot(current, current))
    previous = np.zeros_like(current)
    alphas: list[float] = []
    betas: list[float] = []
    beta = 0.0
    for step in range(_MOST_LANCZOS_STEPS):
        following = normal(current) - beta * previous
        alphas.append(dot(following, current))
        following -= alphas[-1] * current
        beta = math.sqrt(dot(following, following))
        if not math.isfinite(beta):
            return math.inf
        (largest,), eigenvector = linalg.eigh_tridiagonal(
            alphas, betas, select="i", select_range=(step, step)
        )
        error_bound = beta * abs(eigenvector[-1, 0])
        if comm.bcast(error_bound <= _LANCZOS_TOLERANCE * abs(largest)):
            return math.sqrt(abs(largest))
        betas.append(beta)
        previous, current = current, following / beta
    raise ConvergenceError(f"a singular value did not converge in {_MOST_LANCZOS_STEPS} steps")
