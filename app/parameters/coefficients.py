"""Parses coefficients that have a value for each region, or that are matrices."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

from slspg.forms.problem import InRegion, RegionList, Tensor
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, apply, spatial
from slspg.solvers.errors import InputError

# A parser takes an expression and its key in the parameter file.
Parser = Callable[[Any, str], Formula]
_DEFAULT = "default"


def _by_region(values: dict[str, Formula], *, must_cover: bool) -> Formula:
    """Return Σ value·[x in region]. Other cells get the default, or else 0 if that is allowed."""
    named = {int(name) if name.isdecimal() else name: v for name, v in values.items()}
    default = named.pop(_DEFAULT, None)
    if not named:
        return ZERO if default is None else default
    inside = [spatial(InRegion(group)) for group in named]
    parts = [apply("where", test, v, 0) for test, v in zip(inside, named.values(), strict=True)]
    if default is not None:
        parts.append(apply("where", apply("add", *inside), 0, default))
    return apply("add", *parts, spatial(RegionList(tuple(named), must_cover and default is None)))


def scalar(given: Any, key: str, parse: Parser, *, must_cover: bool = False) -> Formula:
    """Parse a scalar coefficient: an expression, or a table with an expression for each region."""
    if not isinstance(given, dict):
        return parse(given, key)
    values = {name: parse(value, f"{key}.{name}") for name, value in given.items()}
    return _by_region(values, must_cover=must_cover)


def _matrix(given: Any, size: int, key: str, parse: Parser) -> Tensor:
    """Parse a matrix: one expression for all directions, a list for the diagonal, or its rows."""
    if not isinstance(given, list):
        return [[parse(given, key) if i == j else ZERO for j in range(size)] for i in range(size)]
    if len(given) != size:
        raise InputError(f"has {len(given)} entries, where another region has {size}", key)
    if not any(isinstance(row, list) for row in given):
        diagonal = [parse(entry, f"{key}[{i}]") for i, entry in enumerate(given)]
        return [[diagonal[i] if i == j else ZERO for j in range(size)] for i in range(size)]
    if not all(isinstance(row, list) and len(row) == size for row in given):
        raise InputError("expected a square matrix, as [[kxx, kxy], [kxy, kyy]]", key)
    rows = [
        [parse(entry, f"{key}[{i}][{j}]") for j, entry in enumerate(row)]
        for i, row in enumerate(given)
    ]
    for i, j in combinations(range(size), 2):
        if rows[i][j] != rows[j][i]:
            raise InputError(f"must be symmetric: write [{i}][{j}] and [{j}][{i}] alike", key)
    return rows


def diffusivity(given: Any, key: str, parse: Parser) -> Formula | Tensor:
    """Parse the diffusivity: an expression, a matrix, or a table with either for each region."""
    table = given if isinstance(given, dict) else {_DEFAULT: given}
    size = next((len(value) for value in table.values() if isinstance(value, list)), 0)
    matrices = {
        name: _matrix(value, max(size, 1), f"{key}.{name}" if table is given else key, parse)
        for name, value in table.items()
    }

    def entry(i: int, j: int) -> Formula:
        values = {name: matrix[i][j] for name, matrix in matrices.items()}
        is_zero = i != j and all(value == ZERO for value in values.values())
        return ZERO if is_zero else _by_region(values, must_cover=True)

    return [[entry(i, j) for j in range(size)] for i in range(size)] if size else entry(0, 0)
