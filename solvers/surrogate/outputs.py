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
from slspg.solvers.model.labels import Labels
from slspg.solvers.surrogate.digits import described

# Quantiles and probabilities come from this many samples: a power of two, as Sobol points need,
# which resolves tails down to a probability of 2e-4.
_SAMPLES = 2**17
# With fewer samples in a tail, its probability is uncertain by more than a fifth.
_FEWEST_IN_TAIL = 25
# At most this many outputs are printed, so that a run prints as a few lines.
_MOST_PRINTED = 8
# An output that takes a threshold's value exactly is computed to this fraction of its standard
# deviation, since solves aim at 1e-8, and to this fraction of its mean.
_TIE_OF_STD, _TIE_OF_MEAN = 1e-7, 1e-12


def _warn_if_rare(counts: Array, what: str) -> None:
    """Warn if any of the `counts`, the samples in a tail that a result rests on, is small."""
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
    """The n_q quantities of interest, q(ξ) = Σ_k factors[k](ξ)·coefficients[k]·ψ(ξ).

    They are the same on every rank. Moments and Sobol indices are integrals of this expansion,
    while quantiles and probabilities come from 2¹⁷ scrambled Sobol samples of it.

    Attributes:
        basis: The n_ψ polynomials in n_ξ variables. For a linear output F(ξ)·ũ(ξ) they are the
            solution's, and a nonlinear output adds modes of its own.
        factors: The K scalar functions of ξ, such as those of the terms of F(ξ).
        coefficients: Shape (K, n_q, n_ψ).
        varies: Shape (n_q,). It is False for an output whose variance is only round-off.
        labels: The outputs' names and limits, and the default groups of variables.
    """

    basis: Basis
    factors: Sequence[Formula]
    coefficients: Array
    varies: Array | None = None
    labels: Labels = field(default_factory=Labels)

    @property
    def names(self) -> list[str]:
        """The name of each output, by default "q[0]", "q[1]" and so on."""
        return list(self.labels.names) or [f"q[{k}]" for k in range(self.coefficients.shape[1])]

    def __getitem__(self, name: str | int) -> Output:
        """Return one output, given its name or its position."""
        names = self.names
        if (name := names[name] if isinstance(name, int) else name) not in names:
            raise InputError(f"there is no output {name!r}: choose from {', '.join(names)}")
        return Output(self.only([names.index(name)]))

    def only(self, rows: Sequence[int]) -> Outputs:
        """Return the outputs at the positions `rows`, in that order."""
        varies, names = None if self.varies is None else self.varies[rows], self.names
        labels = replace(self.labels, names=[names[k] for k in rows])
        return replace(self, coefficients=self.coefficients[:, rows], varies=varies, labels=labels)

    def lines(self, errors: Sequence[float] | None = None) -> list[str]:
        """Return a line with the name, mean and std of each of the first few outputs.

        Args:
            errors: Each output's error relative to its standard deviation, which limits the digits.
        """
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
        """Evaluate the outputs at some values of the variables.

        Args:
            values: Shape (n_ξ,) or (n, n_ξ), in the variables' order. A dict, data frame, series or
                structured array is matched by name.

        Returns:
            Shape (n, n_q), with n = 1 for a single row.
        """
        return self.at_samples(points_at(self.basis.variables, values))

    def at_samples(self, points: Array) -> Array:
        """Evaluate the outputs at samples in the standard coordinates.

        Args:
            points: Shape (n, n_ξ).

        Returns:
            Shape (n, n_q).
        """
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
        return np.vstack(list(map(self.at_samples, self.basis.variables.sample_blocks(_SAMPLES))))

    @property
    def _has_atoms(self) -> bool:
        """Whether an input is discrete, so that single values of an output can be likely."""
        return any(law.atoms for law in self.basis.variables.marginals)

    @property
    def ties(self) -> Array:
        """The margin by which each output must pass a threshold to exceed it, of shape (n_q,).

        With a discrete input, an output can equal a threshold, and round-off must not then decide.
        Otherwise the margin is zero.
        """
        if not self._has_atoms:
            return np.zeros(self.coefficients.shape[1])
        return np.asarray(_TIE_OF_STD * self.std + _TIE_OF_MEAN * np.abs(self.mean))

    @property
    def mean(self) -> Array:
        """The means E[q], of shape (n_q,)."""
        return self._orthonormal[0][:, 0].copy()

    @property
    def std(self) -> Array:
        """The standard deviations √Var[q], of shape (n_q,)."""
        return np.asarray(np.sqrt(sobol.variance(self._orthonormal[0])))

    @property
    def covariance(self) -> Array:
        """The covariance matrix E[(q − E[q])·(q − E[q])ᵀ], of shape (n_q, n_q)."""
        deviations = self._orthonormal[0][:, 1:]
        return np.asarray(deviations @ deviations.T)

    def _sobol(self, groups: Sequence[Sequence[int]] | None, *, total: bool) -> Array:
        coefficients, indices = self._orthonormal
        counted = (sobol.involved if total else sobol.alone)(indices, groups)
        return sobol.of_variance(np.square(coefficients) @ counted, coefficients, self.varies)

    @property
    def sobol_first(self) -> Array:
        """The first-order Sobol indices Var[E[q | ξ_m]] / Var[q], of shape (n_q, n_ξ)."""
        return self._sobol(None, total=False)

    @property
    def sobol_total(self) -> Array:
        """The total Sobol indices, of shape (n_q, n_ξ).

        Index m is E[Var[q | all variables but ξ_m]] / Var[q], the fraction of the variance in which
        ξ_m takes part.
        """
        return self._sobol(None, total=True)

    @property
    def sobol_second(self) -> Array:
        """The second-order Sobol indices, of shape (n_q, n_ξ, n_ξ).

        Entry (m, n) is the fraction of the variance that is due to the interaction of ξ_m and ξ_n
        alone. Each output's matrix is symmetric, with a zero diagonal.
        """
        coefficients, indices = self._orthonormal
        parts = sobol.pair_variances(coefficients, sobol.involved(indices))
        return sobol.of_variance(parts, coefficients, self.varies)

    def _inputs(self, groups: Mapping[str, Any] | None) -> dict[str, Sequence[int]]:
        """Return the groups and the ungrouped variables, ordered by their first variables."""
        variables = self.basis.variables
        found = dict(self.labels.groups) if groups is None else variables.groups(groups)
        grouped = {m for group in found.values() for m in group}
        single = {name: [m] for m, name in enumerate(variables.names) if m not in grouped}
        if shared := found.keys() & single.keys():
            raise InputError(f"'{min(shared)}' is also the name of a variable", "groups")
        return dict(sorted((found | single).items(), key=lambda pair: min(pair[1])))

    def sobol_grouped(self, groups: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the Sobol indices of n_g inputs, each a group of variables or a single one.

        Args:
            groups: The variables of each group by name or constant, as in `{"soil": [k1, k2]}`. By
                default each random field is a group. A variable in no group is an input by itself.

        Returns:
            A dict of the names of the "inputs", their "first" and "total" indices of shape
            (n_q, n_g), and their "second" indices of shape (n_q, n_g, n_g).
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
        """Estimate the outputs' quantiles, with a warning if few samples lie in the tail.

        Args:
            probabilities: A number or an array of numbers from 0 to 1.

        Returns:
            The shape of `probabilities`, followed by an axis of length n_q.
        """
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
        """Estimate P(q > threshold), with a warning if few samples exceed the threshold.

        Args:
            thresholds: A number or an array. Every output is compared with every threshold.

        Returns:
            The shape of `thresholds`, followed by an axis of length n_q.
        """
        levels = _numbers(thresholds, "thresholds")
        bounds = levels.reshape(-1, 1) + self.ties
        counts = np.array([(self._samples > bound).sum(axis=0) for bound in bounds])
        varying = counts if self.varies is None else counts[..., self.varies]
        _warn_if_rare(varying, "a probability of exceedance")
        return np.reshape(counts / _SAMPLES, (*levels.shape, -1))


class Output:
    """A single quantity of interest, as `outputs[name]` gives it.

    Attributes:
        mean: The mean E[q].
        std: The standard deviation √Var[q].
        sobol_first: The first-order Sobol index of each variable, of shape (n_ξ,).
        sobol_total: The total Sobol index of each variable, of shape (n_ξ,).
    """

    def __init__(self, single: Outputs) -> None:
        self._single = single
        self.mean, self.std = float(single.mean[0]), float(single.std[0])
        self.sobol_first, self.sobol_total = single.sobol_first[0], single.sobol_total[0]

    def __repr__(self) -> str:
        return repr(self._single)

    def __call__(self, values: Any) -> Array:
        """Evaluate the output at some values of the variables.

        Args:
            values: Shape (n_ξ,) or (n, n_ξ), or named columns, as `Outputs` takes them.

        Returns:
            Shape (n,), with n = 1 for a single row.
        """
        return self._single(values)[:, 0]

    def quantiles(self, probabilities: ArrayLike) -> Any:
        """Estimate the output's quantiles, with a warning if few samples lie in the tail.

        Args:
            probabilities: A number or an array of numbers from 0 to 1.

        Returns:
            A number, or an array in the shape of `probabilities`.
        """
        return self._single.quantiles(probabilities)[..., 0][()]

    def exceedance(self, thresholds: ArrayLike) -> Any:
        """Estimate P(q > threshold), with a warning if few samples exceed the threshold.

        Args:
            thresholds: A number or an array.

        Returns:
            A number, or an array in the shape of `thresholds`.
        """
        return self._single.exceedance(thresholds)[..., 0][()]
