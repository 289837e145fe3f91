"""The random variables of a problem, with their joint law."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, opaque, variable
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.copula import Copula, correlation_matrix
from slspg.solvers.chaos.laws.families import law
from slspg.solvers.errors import InputError

# 32 MB of samples at a time, where all those of a thousand variables would take a gigabyte.
_NUMBERS_IN_A_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class Variables:
    """The n_ξ random variables, with their joint density ρ (Lee, Carlberg and Elman, section 2.1).

    A sample is a row of the variables' standard coordinates, which are independent. An array
    `points` of n samples has the shape (n, n_ξ).

    Attributes:
        names: The name of each variable.
        laws: The law of each coordinate. For a correlated variable it is standard normal, and only
            `marginals` has the law that the user gave.
        copula: The map from the coordinates to correlated variables, or None if all are
            independent.
        aliases: The position of each constant that stands for a variable in a user's forms.
    """

    names: Sequence[str]
    laws: Sequence[Law]
    copula: Copula | None = None
    aliases: Mapping[Any, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.laws)

    @property
    def marginals(self) -> Sequence[Law]:
        """The law of each variable's own value."""
        return self.copula.marginals if self.copula else self.laws

    @property
    def has_jumps(self) -> bool:
        """Whether a correlated variable is discrete, and so a step function of the coordinates."""
        return bool(self.copula and any(self.marginals[m].atoms for m in self.copula.members))

    def correlated(self, correlation: Any) -> Variables:
        """Return the same marginals under a Gaussian copula with this matrix, unless it is None."""
        if correlation is None:
            return self
        copula = Copula(self.marginals, correlation_matrix(correlation, self.names, "correlation"))
        laws = [
            law("normal") if m in copula.members else own for m, own in enumerate(self.marginals)
        ]
        return Variables(self.names, laws, copula if copula.members else None, self.aliases)

    def with_time(self, end: float) -> Variables:
        """Append the time as a variable, whose law says only where to evaluate a formula."""
        time, copula = law("uniform", lower=0.0, upper=end), None
        if self.copula:
            matrix = np.eye(len(self) + 1)
            matrix[:-1, :-1] = self.copula.matrix
            copula = Copula([*self.marginals, time], matrix)
        return Variables([*self.names, "time"], [*self.laws, time], copula)

    def position(self, key: Any) -> int:
        """Return the position of a variable, given its name or its constant."""
        if isinstance(key, Hashable) and key in self.aliases:
            return self.aliases[key]
        name = getattr(key, "name", key)
        if (name := name() if callable(name) else name) not in self.names:
            raise InputError(f"{name!r} is none of the variables ({', '.join(self.names)})")
        return self.names.index(name)

    def groups(self, given: Mapping[str, Any]) -> dict[str, Sequence[int]]:
        """Return the positions of each group's variables. The name "xi" covers every xi[m]."""
        if not isinstance(given, Mapping):
            raise InputError("expected a dict, as {'soil': ['k1', 'k2']}", "groups")

        def positions(key: Any) -> list[int]:
            is_name = isinstance(key, str)
            copies = [
                m for m, name in enumerate(self.names) if is_name and name.startswith(f"{key}[")
            ]
            return copies or [self.position(key)]

        listed = {
            name: keys if isinstance(keys, list | tuple) else [keys] for name, keys in given.items()
        }
        found = {name: [m for key in keys for m in positions(key)] for name, keys in listed.items()}
        members = [m for group in found.values() for m in group]
        if len(set(members)) < len(members) or not all(found.values()):
            raise InputError("each group needs variables, and no two may share one", "groups")
        return dict(found)

    def physical(self, points: Array) -> Array:
        """Return the variables' values ξ at the samples, both of shape (…, n_ξ)."""
        t = self.copula.to_marginals(points) if self.copula else points
        return np.stack([law.physical(t[..., m]) for m, law in enumerate(self.marginals)], -1)

    def standard(self, values: Array) -> Array:
        """Return the samples at which the variables take these values, of shape (…, n_ξ)."""
        t = np.stack([law.standard(values[..., m]) for m, law in enumerate(self.marginals)], -1)
        return self.copula.from_marginals(t) if self.copula else t

    def describe(self, point: Array) -> str:
        """Return the variables' names and values at one sample, for a message."""
        pairs = zip(self.names, self.physical(point).tolist(), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def formula(self, index: int) -> Formula:
        """Return the value of one variable, as a formula in the standard coordinates."""
        if self.copula:
            return self.copula.formulas[index]
        return self.laws[index].formula(variable(index))

    def function(self, function: Callable[[Array], float]) -> Formula:
        """Wrap a Python function of the array of the variables' values as an opaque formula."""

        def value_or_nan(values: Array) -> float:
            # Far tails are probed, where `math` raises and NumPy would give infinity or NaN.
            try:
                return float(np.squeeze(function(values)))
            except ArithmeticError:
                return math.nan
            except ValueError as error:
                if "math domain error" not in str(error):
                    raise
                return math.nan

        def at(points: Array) -> Array:
            return np.array([value_or_nan(values) for values in self.physical(points)])

        return opaque(at, frozenset(range(len(self))))

    def from_normal(self, z: Array) -> Array:
        """Return the samples with the standard normal coordinates `z`, of shape (n, n_ξ)."""
        return np.stack([law.from_normal(z[:, m])[0] for m, law in enumerate(self.laws)], -1)

    @cached_property
    def centre(self) -> Array:
        """The sample at which every coordinate has its median."""
        return np.array([law.quantile(np.array([0.5]))[0] for law in self.laws])

    def along(self, index: int, t: Array) -> Array:
        """Return samples that equal the `centre`, except that coordinate `index` takes each t."""
        points = np.tile(self.centre, (len(t), 1))
        points[:, index] = t
        return points

    def sample(self, count: int, seed: int = 0) -> Array:
        """Return `count` scrambled Sobol samples, where `count` is a power of two."""
        return np.vstack(list(self.sample_blocks(count, seed)))

    def sample_blocks(self, count: int, seed: int = 0) -> Iterator[Array]:
        """Yield the samples of `sample` in blocks of rows, to bound the memory."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self), seed=seed, bits=52)
        size = min(count, _NUMBERS_IN_A_BLOCK >> (len(self) - 1).bit_length())
        for first in range(0, count, size):
            unit = sequence.random(min(size, count - first))
            yield np.stack([law.quantile(unit[:, m]) for m, law in enumerate(self.laws)], -1)


def carried_degrees(variables: Variables, degrees: Array) -> Array:
    """Lower each variable's degree to the highest for which its law has polynomials."""
    limits = degrees.copy()
    for m, own in enumerate(variables.laws):
        while limits[m]:
            try:
                own.recurrence(int(limits[m]))
                break
            except InputError:
                limits[m] -= 1
    return limits
