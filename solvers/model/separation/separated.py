"""The separated form A(ξ) = Σ θ_l(ξ)·A_l, b(ξ) = Σ β_j(ξ)·b_j and F(ξ) = Σ φ_k(ξ)·F_k."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate, opaque
from slspg.solvers.chaos.formulas.probe import typical_points
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem, shared
from slspg.solvers.model.system import Field, FieldTerm, ParameterizedSystem, Terms
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times
from slspg.solvers.runtime.timing import Store, logged

T = TypeVar("T")
# Writes a field as a sum of factors times fixed values. It also gets the key, for its messages.
Expander = Callable[[Field, str | None], Iterable[tuple[Formula, Array]]]


@dataclass(frozen=True)
class SeparatedTerm(Generic[T]):
    """The term outer(ξ)·inner(ξ)·value, where the user wrote `outer`, which may be rough."""

    outer: Formula
    inner: Formula
    value: T

    @property
    def factor(self) -> Formula:
        return self.outer * self.inner


@dataclass(frozen=True)
class Matrices:
    """The separated matrix A(ξ) = Σ_l factors[l](ξ)·stack[l]."""

    variables: Variables
    factors: list[Formula]
    stack: MatrixStack

    @cached_property
    def gram(self) -> Array:
        """The Frobenius products ⟨A_l, A_k⟩, in the scaling that equilibrates a typical A(ξ)."""
        if not self.stack.pattern.is_square:
            return self.stack.gram(None)
        typical = np.abs(evaluate(self.factors, typical_points(self.variables))).mean(axis=0)
        return self.stack.gram(self.stack.scaling(typical))

    def norm(self, points: Array) -> Array:
        """Return ‖A(ξ)‖ = √(θᵀ·gram·θ), the Frobenius norm in that scaling, at each sample."""
        weights = evaluate(self.factors, points)
        with np.errstate(all="ignore"):
            # Dividing by this bound first keeps the squares from overflowing.
            bound = np.maximum(np.abs(weights) @ np.sqrt(np.diag(self.gram)), 1e-300)
            unit = weights / bound[:, None]
            squares = (unit @ self.gram * unit).sum(axis=1)
            return np.asarray(bound * np.sqrt(np.maximum(squares, 1e-15)))


def are_alike(weights: Array) -> bool:
    """Return whether all the rows give one matrix.

    A small weight may be all that a field depends on.
    """
    return bool((np.ptp(weights, axis=0) <= 1e-14 * np.abs(weights).max(axis=0)).all())


@dataclass(frozen=True)
class Vectors:
    """The terms of a separated vector, with their values as the columns of one array."""

    parts: list[SeparatedTerm[Any]]
    columns: Array

    @classmethod
    def of(cls, parts: Iterable[SeparatedTerm[Array]], length: int) -> "Vectors":
        merged: dict[tuple[Formula, Formula], Array] = {}
        for part in parts:
            key = part.outer, part.inner
            merged[key] = merged.get(key, np.zeros(length)) + part.value
        merged = merged or {(ONE, ONE): np.zeros(length)}
        return cls(
            [SeparatedTerm(*key, None) for key in merged], np.column_stack(list(merged.values()))
        )

    @property
    def factors(self) -> list[Formula]:
        return [part.factor for part in self.parts]


class Separated:
    """The separated form of a system, each side of which is assembled when it is first needed."""

    def __init__(self, model: AssembledSystem, expand: Expander) -> None:
        self.model, self.system, self._expand = model, model.system, expand

    def parts(self, terms: Terms[T]) -> list[SeparatedTerm[T]]:
        parts = []
        for term in terms:
            if isinstance(term, FieldTerm):
                for factor, values in self._expand(term.field, term.key):
                    self.model.checkpoint.poll()
                    value = self.model.finite(term.assemble(values), term.key)
                    parts.append(SeparatedTerm(term.factor, factor, value))
            else:
                self.model.checkpoint.poll()
                parts.append(SeparatedTerm(term.factor, ONE, self.model.assembled(term)))
        return parts

    @shared("assemble")
    @logged("Assemble")
    def _matrices(self) -> tuple[Matrices, list[sparse.csr_array]]:
        system = self.system
        parts = self.parts(system.matrix)
        parts = parts or [SeparatedTerm(ONE, ONE, sparse.csr_array((system.n_local, system.n_x)))]
        stack = self.model.stack([part.value for part in parts])
        lifts = [part.value[:, system.n_x :] for part in parts] if self.model.lifts_values() else []
        if not self.model.has_fields:
            # The system keeps each term, and one for a small part of the mesh is mostly zeros.
            for term in system.matrix:
                self.model.compact(term)
        return Matrices(system.variables, [part.factor for part in parts], stack), lifts

    def matrices(self) -> Matrices:
        return self._matrices()[0]

    @shared("assemble")
    def store_of(self, user: Hashable) -> Store:
        """Return the store for what depends on this form alone, such as its mean's factors."""
        return {}

    @shared("assemble")
    def prescribed(self) -> Vectors:
        return Vectors.of(self.parts(self.system.prescribed), self.system.n_prescribed)

    @shared("assemble")
    def sources(self) -> Vectors:
        """Return b(ξ) without the prescribed values' part."""
        return Vectors.of(self.parts(self.system.load), self.system.n_local)

    @shared("assemble")
    def loads(self) -> Vectors:
        """Return b(ξ), with the prescribed values lifted through A(ξ)."""
        sources, prescribed = self.sources(), self.prescribed()
        if not self.model.lifts_values():
            return sources
        matrices, lifts = self._matrices()
        parts = [
            SeparatedTerm(p.outer, p.inner, b)
            for p, b in zip(sources.parts, sources.columns.T, strict=True)
        ]
        for theta, lift in zip(matrices.factors, lifts, strict=True):
            products = times(self.model.comm, lift, prescribed.columns)
            for part, values in zip(prescribed.parts, products.T, strict=True):
                parts.append(SeparatedTerm(part.outer, part.inner * theta, -values))
        return Vectors.of(parts, self.system.n_local)

    @shared("assemble")
    def outputs(self) -> tuple[list[Formula], list[Any], list[tuple[Formula, Array]]]:
        """Return the φ_k, the F_k on this rank's free nodes, and the rest of the outputs.

        Each term of the rest is a factor with a vector of n_o numbers.
        """
        outputs, n_local = self.system.outputs, self.system.n_local
        parts, prescribed = self.parts(outputs), self.prescribed()
        values = [sparse.csc_array(p.value) if sparse.issparse(p.value) else p.value for p in parts]
        offsets = [
            (part.factor, parallel.total(self.model.comm, part.value))
            for part in self.parts(self.system.offsets)
        ]
        for part, value in zip(parts, values, strict=True):
            products = parallel.total(self.model.comm, value[:, n_local:] @ prescribed.columns)
            pairs = zip(prescribed.factors, products.T, strict=True)
            offsets += [(part.factor * factor, rest) for factor, rest in pairs if rest.any()]
        return [part.factor for part in parts], [value[:, :n_local] for value in values], offsets


def at_points(points: Array) -> Expander:
    """Return the separation that holds at these samples alone, with a term for each."""

    def is_at(point: Array, others: Array) -> Array:
        return np.asarray((others == point).all(axis=1), dtype=float)

    def expand(field: Field, _: str | None) -> Iterable[tuple[Formula, Array]]:
        for point in np.unique(points, axis=0):
            yield opaque(partial(is_at, point), field.variables), field(point[None])[0]

    return expand


def outputs_of(separated: Separated, points: Array, columns: Array) -> Array:
    """Return F(ξ_k) times column k, for each sample ξ_k, on every rank."""
    factors, matrices, _ = separated.outputs()
    weights = evaluate(factors, points).T
    products = sum(f @ columns * weight for f, weight in zip(matrices, weights, strict=True))
    return parallel.total(separated.model.comm, products)


def _at(system: ParameterizedSystem, point: Sequence[float] | Array) -> tuple[Separated, Array]:
    points = np.array([point], dtype=float)
    return Separated(AssembledSystem(system), at_points(points)), points


def matrix_at(system: ParameterizedSystem, point: Sequence[float] | Array) -> PETSc.Mat:
    """Return A(ξ) on the free nodes, at a sample in standard coordinates."""
    separated, points = _at(system, point)
    matrices = separated.matrices()
    stack = matrices.stack
    return stack.pattern.to_petsc(stack.values @ evaluate(matrices.factors, points)[0])


def outputs_at(system: ParameterizedSystem, point: Sequence[float] | Array) -> Array:
    """Return this rank's columns of F(ξ), at a sample in standard coordinates."""
    separated, points = _at(system, point)
    factors, matrices, _ = separated.outputs()
    return np.tensordot(evaluate(factors, points)[0], [dense(f) for f in matrices], 1)
