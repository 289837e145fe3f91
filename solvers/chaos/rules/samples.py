"""Rules with positive weights that stand in for E[·] on one basis, in any number of variables.

The exact u makes the residual zero at every sample. So the error of such a rule multiplies only the
error of the basis, and no coefficient need be expanded.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.data import Data
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.room import require_room
from slspg.solvers.chaos.rules.adaptive import Rule

# The scatter of this many independent rules gives a standard error to about a quarter of itself.
_SCRAMBLES = 8
# An error needs only a digit or two, so each rule that measures it may be this small.
_LEAST_SAMPLES_PER_SCRAMBLE = 64
# The induced distributions are tabulated with this step in z, which resolves the oscillations of
# the squared polynomials up to the highest degree.
_Z_STEP = 0.01


@lru_cache(64)
def _induced_distributions(law: Law, most: int) -> tuple[Array, Array]:
    """Tabulate the distribution function of π_k²·ρ in row k, on a grid of z, for k ≤ `most`."""
    limit = min(law.normal_limit, 9 + 2 * np.sqrt(most))
    edges = np.arange(-limit, limit, _Z_STEP)
    t, density = law.from_normal(edges[:-1] + _Z_STEP / 2)
    masses = np.square(np.sqrt(density)[:, None] * law.polynomials(t, most)).T
    return edges, np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))


def _induced_quantiles(law: Law, degrees: Array, probabilities: Array) -> Array:
    """Return quantile `probabilities[k]` of the density π²·ρ, for π of degree `degrees[k]`."""
    if law.atoms:
        t, weights = law.atoms.points[:, 0], law.atoms.weights
        sums = np.cumsum(weights * np.square(law.polynomials(t, int(degrees.max())).T), axis=1)
        chosen = np.empty(len(degrees), dtype=int)
        for degree in np.unique(degrees):
            own = degrees == degree
            chosen[own] = np.searchsorted(sums[degree, :-1], probabilities[own] * sums[degree, -1])
        return np.asarray(t[chosen])
    (edges, below), z = _induced_distributions(law, int(degrees.max())), np.empty(len(degrees))
    for degree in np.unique(degrees):
        own = degrees == degree
        z[own] = np.interp(probabilities[own] * below[degree, -1], below[degree], edges)
    return law.from_normal(z)[0]


def induced_rule(basis: Basis, count: int, seed: int) -> Rule:
    """Draw `count` samples from the density ρ·‖ψ‖²/n_ψ, with the weights n_ψ/(count·‖ψ‖²).

    A few samples for each mode then make Σ w·ψψᵀ well conditioned (Cohen and Migliorati, Optimal
    weighted least-squares methods). Scrambled Sobol numbers pick a mode, and then each variable
    from the square of that mode's polynomial.
    """
    from scipy.stats import qmc  # It is slow to import.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        unit = qmc.Sobol(len(basis.variables) + 1, seed=seed, bits=52).random(count)
    return induced_by(basis, unit)


def induced_by(basis: Basis, unit: Array) -> Rule:
    """Make the rule of `induced_rule` from given uniform numbers, of shape (count, 1 + n_ξ).

    The first column picks the mode, and each other column picks one variable.
    """
    laws, count = basis.variables.laws, len(unit)
    modes = basis.indices[(unit[:, 0] * len(basis)).astype(int)]
    columns = [_induced_quantiles(law, modes[:, m], unit[:, m + 1]) for m, law in enumerate(laws)]
    points = np.column_stack(columns)
    runs = np.array_split(points, -(-count * len(basis) // 4_000_000))
    squares = np.concatenate([np.square(basis(run)).sum(axis=1) for run in runs])
    return Rule(points, len(basis) / (count * squares))


class SampleRules(ABC):
    """The rules that replace E[·] in the equations of one basis, and in their error estimates.

    The samples depend only on the arguments, so they are the same on any number of ranks.

    Args:
        basis: The n_ψ orthonormal polynomials.
        count: The size of the fitting rule, in the subclass's own measure.
        conditions: Positivity conditions. A sample at which one is not positive is left out.
    """

    def __init__(self, basis: Basis, count: int, conditions: Sequence[Formula]) -> None:
        self.basis, self.count, self._conditions = basis, count, conditions
        self.key = type(self), count, basis.keys.tobytes()

    @property
    @abstractmethod
    def fitting(self) -> Rule:
        """The rule on which the equations are set up."""

    @property
    @abstractmethod
    def measuring(self) -> list[Rule]:
        """Independent rules on which errors are measured. Their scatter gives a standard error."""

    @abstractmethod
    def exploring(self, modes: Basis) -> Rule:
        """Return a rule for an error's coefficients in these modes, even beyond the basis."""

    @property
    @abstractmethod
    def error_fraction(self) -> float:
        """The error that the rule adds, roughly, as a fraction of the basis's own error."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of fitting samples, before the positivity conditions remove any."""

    @property
    @abstractmethod
    def description(self) -> str:
        """A phrase that describes the fitting rule in a report."""

    def fit(self, moments: Array) -> Array:
        """Return the coefficients C that minimise Σ_k w_k ‖f(ξ_k) − C·ψ(ξ_k)‖² on `fitting`.

        Args:
            moments: The sums Σ_k w_k·f(ξ_k)·ψ(ξ_k)ᵀ, of shape (rows, n_ψ).

        Returns:
            Shape (rows, n_ψ).
        """
        return np.ascontiguousarray(linalg.cho_solve(self._gram_factor, moments.T).T)

    @cached_property
    def _gram_factor(self) -> tuple[Array, bool]:
        gram = np.zeros((len(self.basis),) * 2)
        for part in self.fitting.parts(1024):
            psi = np.sqrt(part.weights)[:, None] * self.basis(part.points)
            gram += psi.T @ psi
        return linalg.cho_factor(gram)[0], False

    def _admitted(self, rule: Rule) -> Rule:
        kept = (evaluate(self._conditions, rule.points) > 0).all(axis=1)
        return Rule(rule.points[kept], rule.weights[kept])


class SampledRules(SampleRules):
    """Rules of `count` weighted samples for the equations, and of other samples for errors."""

    @cached_property
    def fitting(self) -> Rule:
        # The equations keep ψ at these samples, in double and in single precision.
        what = f"{len(self.basis)} polynomials at {self.count} samples"
        require_room((8 + 4) * self.count * len(self.basis), what)
        return self._admitted(induced_rule(self.basis, self.count, seed=0))

    @cached_property
    def measuring(self) -> list[Rule]:
        return self.scrambles(max(_LEAST_SAMPLES_PER_SCRAMBLE, self.count // 64) * _SCRAMBLES)

    def scrambles(self, count: int) -> list[Rule]:
        """Return independent rules of `count` samples in all, none of them the fitting rule."""
        size, seeds = count // _SCRAMBLES, range(2, 2 + _SCRAMBLES)
        return [self._admitted(induced_rule(self.basis, size, seed)) for seed in seeds]

    def exploring(self, modes: Basis) -> Rule:
        # Each coefficient has a noise of ‖error‖²/count, so their sum is inflated by half at most.
        count = 2 ** int(np.ceil(np.log2(max(2 * len(modes), 256))))
        return self._admitted(induced_rule(modes, count, seed=1))

    @property
    def error_fraction(self) -> float:
        # Scrambled Sobol samples converge nearly as 1/count, from about a half at 4 for each mode.
        return 2 * len(self.basis) / self.count

    @property
    def size(self) -> int:
        return self.count

    @property
    def description(self) -> str:
        return f"{self.count} weighted samples"


def _axis(law: Law, count: int) -> tuple[Array, Array]:
    if isinstance(law, Data):
        return law.piecewise_gauss(np.zeros(0), count, on_values=True)
    return law.gauss(count)


class TensorRules(SampleRules):
    """The tensor product of Gauss rules of `count` nodes, a few more than the basis needs.

    A discrete law has nodes only at its values: at all of them if the variable's position is in
    `whole`, and otherwise at up to 2·count.
    """

    error_fraction = 1e-6

    def __init__(
        self, basis: Basis, count: int, conditions: Sequence[Formula], whole: frozenset[int]
    ) -> None:
        super().__init__(basis, count, conditions)
        self._counts = [
            len(law.atoms) if law.atoms and m in whole else count
            for m, law in enumerate(basis.variables.laws)
        ]

    @property
    def size(self) -> int:
        axes = zip(self.basis.variables.laws, self._counts, strict=True)
        return math.prod(min(2 * n, len(law.atoms)) if law.atoms else n for law, n in axes)

    @property
    def description(self) -> str:
        return f"a tensor rule of {self.size} points"

    @cached_property
    def fitting(self) -> Rule:
        nodes, weights = zip(*map(_axis, self.basis.variables.laws, self._counts), strict=True)
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))
        return self._admitted(Rule(points, reduce(np.multiply.outer, weights).ravel()))

    @property
    def measuring(self) -> list[Rule]:
        return [self.fitting]

    def exploring(self, modes: Basis) -> Rule:
        if modes.degrees.max() < self.count - 1:
            return self.fitting
        return SampledRules(self.basis, self.count, self._conditions).exploring(modes)
