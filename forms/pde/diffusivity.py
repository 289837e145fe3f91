"""The diffusivity κ, which is a scalar or a symmetric matrix."""

from itertools import permutations
from typing import Any

import numpy as np
import ufl

from slspg.forms.pde.expressions import Expressions
from slspg.forms.problem import Tensor
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, apply
from slspg.solvers.errors import InputError

KEY = "pde.diffusivity"


def _determinant(matrix: Tensor) -> Formula:
    size, terms = len(matrix), []
    for columns in permutations(range(size)):
        sign = float(np.linalg.det(np.eye(size)[list(columns)]))
        terms.append(apply("mul", sign, *(matrix[i][j] for i, j in enumerate(columns))))
    return apply("add", *terms)


class Diffusivity:
    """κ as a matrix `entries` of formulas on the mesh (1 × 1 for a scalar), and as UFL `value`."""

    def __init__(self, given: Formula | Tensor, expression: Expressions) -> None:
        rows = [[given]] if isinstance(given, Formula) else given
        dimension = expression.mesh.geometric_dimension
        if not isinstance(given, Formula) and len(rows) != dimension:
            raise InputError(
                f"needs {dimension} entries or rows on this mesh, one for each axis", KEY
            )
        self.entries = [[expression.on_mesh(entry, KEY) for entry in row] for row in rows]
        for k, row in enumerate(self.entries):
            if row[k].op == "number" and row[k].value <= 0:
                raise InputError(f"must be positive, got {row[k].value:g}", KEY)
        values = [list(map(expression.symbols.expression, row)) for row in self.entries]
        self.value = values[0][0] if len(rows) == 1 else ufl.as_matrix(values)

    def positive(self) -> dict[str, Formula]:
        """Return the named positivity conditions that make κ definite (Sylvester's criterion)."""
        rows, size = self.entries, len(self.entries)
        if size == 1:
            return {KEY: rows[0][0]}
        found = {f"{KEY}[{k}]": rows[k][k] for k in range(size)}
        for n in range(2, size + 1):
            if any(rows[i][j] != ZERO for i in range(n) for j in range(i)):
                minor = [row[:n] for row in rows[:n]]
                found[f"{KEY} (its determinant of order {n})"] = _determinant(minor)
        return found

    def times(self, left: Any, right: Any) -> Any:
        """Return leftᵀ·κ·right. A scalar κ stays outside, so one kernel serves all its terms."""
        if len(self.entries) == 1:
            return self.value * ufl.dot(left, right)
        return ufl.dot(self.value * left, right)

    def along(self, wind: list[Formula]) -> Formula:
        """Return wᵀκw / |w|², the diffusivity in the wind's direction."""
        if len(self.entries) == 1:
            return self.entries[0][0]
        pairs = [(i, j) for i in range(len(wind)) for j in range(len(wind))]
        product = apply("add", *(wind[i] * self.entries[i][j] * wind[j] for i, j in pairs))
        return product / apply("max", apply("add", *(part * part for part in wind)), 1e-300)

    def divergence_of_flux(self, u: Any) -> Any:
        """Return ∇·(κ∇u) within a cell."""
        is_scalar = len(self.entries) == 1
        gradient, hessian = ufl.grad(u), ufl.grad(ufl.grad(u))
        found = self.value * ufl.div(gradient) if is_scalar else ufl.inner(self.value, hessian)
        if any(entry.is_spatial for row in self.entries for entry in row):
            found += ufl.dot((ufl.grad if is_scalar else ufl.div)(self.value), gradient)
        return found
