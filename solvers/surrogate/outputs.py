"""The outputs of an expansion, as functions of ξ with their statistics."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.laws.values import points_at
from slspg.solvers.chaos.polynomials import sobol
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.products import ProductMoments
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.surrogate.digits import described

_SAMPLES = 2**17
# With fewer samples in a tail, its probability is uncertain by more than a fifth.
_FEWEST_IN_TAIL = 25
_MOST_PRINTED = 8
# An output that takes a threshold's value exactly is computed to this fraction of its standard
# deviation, since solves aim at 1e-8, and to this fraction of its mean.
_TIE_OF_STD, _TIE_OF_MEAN = 1e-7, 1e-12


@dataclass(frozen=True)
class Labels:
    """What people call the outputs, and the `limits` that some should stay below.

    Each of the `groups` lists the positions of variables that make one input, as a field's do.
    """

    names: Sequence[str] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)


def _warn_if_rare(counts: Array, what: str) -> None:
    """`counts` are the numbers of samples in the tails that some results rest on."""
    if (fewest := int(counts.min(initial=_SAMPLES))) < _FEWEST_IN_TAIL:
        warnings.warn(
            f"{what} rests on {fewest} of {_SAMPLES} samples. Of so rare an event they tell only "
            f"that its probability is below about {(2 * fewest + 3) / _SAMPLES:.0e}",
            AccuracyWarning,
            stacklevel=3,
        )


def _numbers(given: ArrayLike, key: str) -> Array:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected a number or a list of numbers, got {given!r}", key) from None


@dataclass(frozen=True, eq=False, repr=False)
class Outputs:
    """q(ξ) = Σ_k factors[k](ξ)·coefficients[k]·ψ(ξ), the same on every rank.

    For F(ξ)ũ(ξ), ψ is the solution's basis. A nonlinear output adds modes of its own. Moments and
    Sobol indices are integrals. Quantiles and probabilities come from 2¹⁷ scrambled Sobol samples.
    `varies` is False for an output whose variance is only round-off.
    """

    basis: Basis
    factors: Sequence[Formula]
    coefficients: Array
    varies: Array | None = None
    labels: Labels = field(default_factory=Labels)

    @property
    def names(self) -> list[str]:
        return list(self.labels.names) or [f"q[{k}]" for k in range(self.coefficients.shape[1])]

    def __getitem__(self, name: str | int) -> Output:
        """One output, by its name or its position."""
        names = self.names
        if (name := names[name] if isinstance(name, int) else name) not in names:
            raise InputError(f"there is no output {name!r}: choose from {', '.join(names)}")
        return Output(self.only([names.index(name)]))

    def only(self, rows: Sequence[int]) -> Outputs:
        varies, names = None if self.varies is None else self.varies[rows], self.names
        labels = replace(self.labels, names=[names[k] for k in rows])
        return replace(self, coefficients=self.coefficients[:, rows], varies=varies, labels=labels)

    def lines(self, errors: Sequence[float] | None = None) -> list[str]:
        """The first few, for people. `errors` are shares of the stds, which limit the digits."""
        names, width = self.names, max(map(len, self.names[:_MOST_PRINTED]))
        found = [
            f"{name:{width}}  {described(self.mean[k], self.std[k], errors[k] if errors else 0.0)}"
            for k, name in enumerate(names[:_MOST_PRINTED])
        ]
        more = len(names) - len(found)
        return found + [f"and {more} more"] * (more > 0)

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def __call__(self, values: Any) -> Array:
        """A row of outputs for each row of the variables' values. Named columns go by name."""
        return self.at_points(points_at(self.basis.variables, values))

    def at_points(self, points: Array) -> Array:
        """The same, for rows of standard coordinates."""
        outputs = np.zeros((len(points), self.coefficients.shape[1]))
        step = max(1, 4_000_000 // len(self.basis))
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            psi, factors = self.basis(points[rows]), evaluate(self.factors, points[rows])
            for factor, coefficients in zip(factors.T, self.coefficients, strict=True):
                outputs[rows] += factor[:, None] * (psi @ coefficients.T)
        return outputs

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        """The outputs' coefficients in orthonormal products, with the multi-index of each."""
        span = ProductMoments(self.basis.variables).span(self.factors, [ONE], self.basis)
        return np.hstack(list(self.coefficients)) @ span.coupling, span.functions

    @cached_property
    def _samples(self) -> Array:
        return np.vstack(list(map(self.at_points, self.basis.variables.sample_blocks(_SAMPLES))))

    @property
    def _has_atoms(self) -> bool:
        """Whether an input is discrete, so that single values of an output can be likely."""
        return any(law.atoms for law in self.basis.variables.marginals)

    @property
    def ties(self) -> Array:
        """By how much each output must pass a threshold, so that round-off does not decide."""
        if not self._has_atoms:
            return np.zeros(self.coefficients.shape[1])
        return np.asarray(_TIE_OF_STD * self.std + _TIE_OF_MEAN * np.abs(self.mean))

    @property
    def mean(self) -> Array:
        return self._orthonormal[0][:, 0].copy()

    @property
    def std(self) -> Array:
        return np.asarray(np.sqrt(sobol.variance(self._orthonormal[0])))

    @property
    def covariance(self) -> Array:
        deviations = self._orthonormal[0][:, 1:]
        return np.asarray(deviations @ deviations.T)

    def _sobol(self, groups: Sequence[Sequence[int]] | None, *, total: bool) -> Array:
        coefficients, indices = self._orthonormal
        counted = (sobol.involved if total else sobol.alone)(indices, groups)
        return sobol.of_variance(np.square(coefficients) @ counted, coefficients, self.varies)

    @property
    def sobol_first(self) -> Array:
        """First-order indices, with a row for each output and a column for each variable."""
        return self._sobol(None, total=False)

    @property
    def sobol_total(self) -> Array:
        """Total indices, with a row for each output and a column for each variable."""
        return self._sobol(None, total=True)

    @property
    def sobol_second(self) -> Array:
        """The share of each pair's interaction, as outputs × variables × variables."""
        coefficients, indices = self._orthonormal
        parts = sobol.pair_variances(coefficients, sobol.involved(indices))
        return sobol.of_variance(parts, coefficients, self.varies)

    def _inputs(self, groups: Mapping[str, Any] | None) -> dict[str, Sequence[int]]:
        """The groups, and each variable that is in none, in the order of their first variables."""
        variables = self.basis.variables
        found = dict(self.labels.groups) if groups is None else variables.groups(groups)
        grouped = {m for group in found.values() for m in group}
        single = {name: [m] for m, name in enumerate(variables.names) if m not in grouped}
        if shared := found.keys() & single.keys():
            raise InputError(f"'{min(shared)}' is also the name of a variable", "groups")
        return dict(sorted((found | single).items(), key=lambda pair: min(pair[1])))

    def sobol_grouped(self, groups: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The indices of inputs that may hold several variables. By default each field is one.

        `groups` maps a name to some variables. The result has the `inputs` by name, and their
        `first`, `total` and `second` indices, in the shapes of the variables' own.
        """
        inputs, (coefficients, indices) = self._inputs(groups), self._orthonormal
        members = list(inputs.values())
        pairs = sobol.pair_variances(coefficients, sobol.involved(indices, members))
        return {
            "inputs": list(inputs),
            "first": self._sobol(members, total=False),
            "total": self._sobol(members, total=True),
            "second": sobol.of_variance(pairs, coefficients, self.varies),
        }

    def quantiles(self, probabilities: ArrayLike) -> Array:
        """The outputs' quantiles, with a last axis for the outputs."""
        levels = _numbers(probabilities, "probabilities")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("must be from 0 to 1, as in [0.05, 0.95]", "probabilities")
        if self._has_atoms:
            # Interpolation would give a value that the output never takes.
            found = np.quantile(self._samples, levels, axis=0, method="inverted_cdf")
        else:
            found = np.quantile(self._samples, levels, axis=0)
        _warn_if_rare(np.minimum(levels, 1 - levels) * _SAMPLES, "a quantile")
        return np.asarray(found)

    def exceedance(self, thresholds: ArrayLike) -> Array:
        """P(q > threshold) for each threshold, with a last axis for the outputs."""
        levels = _numbers(thresholds, "thresholds")
        bounds = levels.reshape(-1, 1) + self.ties
        counts = np.array([(self._samples > bound).sum(axis=0) for bound in bounds])
        varying = counts if self.varies is None else counts[..., self.varies]
        _warn_if_rare(varying, "a probability of exceedance")
        return np.reshape(counts / _SAMPLES, (*levels.shape, -1))


class Output:
    """One of the `Outputs`, with no axis for them."""

    def __init__(self, single: Outputs) -> None:
        self._single = single
        self.mean, self.std = float(single.mean[0]), float(single.std[0])
        self.sobol_first, self.sobol_total = single.sobol_first[0], single.sobol_total[0]

    def __repr__(self) -> str:
        return repr(self._single)

    def __call__(self, values: Any) -> Array:
        return self._single(values)[:, 0]

    def quantiles(self, probabilities: ArrayLike) -> Any:
        return self._single.quantiles(probabilities)[..., 0][()]

    def exceedance(self, thresholds: ArrayLike) -> Any:
        return self._single.exceedance(thresholds)[..., 0][()]
