"""Exact normal equations for exp of a random field, with no expansion of the coefficient.

Row i of A(ξ) is a sum of terms exp(g_t·ξ)·k_t, one for each quadrature point near the node.
`galerkin` applies E[exp(g·ξ)·ψψᵀ] for each g_t, and `residual` for each pair's g_t + g_u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.exponential_moments import Tilt, can_tilt, tilt
from slspg.solvers.chaos.formula import ONE, apply, variable
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.chaos.projection import chaos_support
from slspg.solvers.chaos.structure import exponent_of
from slspg.solvers.expectations.base import Equations, Expectations
from slspg.solvers.expectations.kronecker import MOST_DENSE_MODES
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged
from slspg.solvers.separation.chaos_series import exponential_parts
from slspg.solvers.separation.separated import Separated, dense
from slspg.solvers.system import FieldTerm, FormulaField, ParameterizedSystem, PointEntries, Term
from slspg.solvers.workspace import shared


def is_exponential(system: ParameterizedSystem) -> bool:
    """Whether A(ξ) has a field, and only terms f(x)·exp(g(x)·ξ) in normal or bounded variables."""
    fields = [term for term in system.matrix if isinstance(term, FieldTerm)]
    formulas = [t.field.formula for t in fields if t.by_point and isinstance(t.field, FormulaField)]
    return 0 < len(formulas) == len(fields) and all(
        exponent_of(formula) is not None
        and all(can_tilt(system.variables.laws[m]) for m in formula.variables)
        for formula in (*formulas, *(term.factor for term in system.matrix))
    )


@dataclass(frozen=True)
class _RowTerms:
    """Term t belongs to the local row `rows[t]`, and k_t is row t of `vectors`."""

    rows: Array
    exponents: Array
    vectors: sparse.csr_array

    def record(self, n_rows: int) -> kernels.Terms:
        order = np.argsort(self.rows, kind="stable")
        starts = kernels.int32(np.searchsorted(self.rows[order], np.arange(n_rows + 1)))
        k = self.vectors[order]
        graph = kernels.Graph(kernels.int32(k.indptr), kernels.int32(k.indices), k.shape[1])
        return kernels.Terms(starts, graph, k.data, np.ascontiguousarray(self.exponents[order]))


def _on_basis(basis: Basis, tilts: Sequence[Tilt]) -> kernels.ExponentialMoments:
    """For the kernel: each variable's steps, for all the modes, in runs that share a function."""
    starts = np.cumsum([0, *(len(own.series) for own in tilts)])
    shears, scalings, norms = [], [], np.ones(len(basis))
    for m, own in enumerate(tilts):
        levels, unit = basis.indices[:, m], np.eye(1, len(tilts), m, dtype=int)
        norms *= own.norms[levels]
        at = [np.flatnonzero(levels == k) for k in range(len(own.norms))]
        # Row k holds the mode that is k levels below each mode, where there is one.
        below = [np.arange(len(basis))]
        lower = basis.positions(Basis(basis.variables, basis.indices - unit))
        for _ in at[1:]:
            below.append(lower[below[-1]])
        shears += [(starts[m] + e, at[i], below[i - j][at[i]]) for e, i, j in own.steps]
        scalings += [(starts[m] + e, at[k], at[k]) for e, k in own.scalings]
    steps = [*shears, *scalings]
    functions, offsets = (
        np.array([s[0] for s in steps]),
        np.cumsum([0, *(len(s[1]) for s in steps)]),
    )
    first = np.flatnonzero(np.diff(functions, prepend=-1))
    sources, targets = (np.concatenate([[], *(step[side] for step in steps)]) for side in (1, 2))
    return kernels.ExponentialMoments(
        series=[np.ascontiguousarray(own.series) for own in tilts],
        radii=np.array([own.radius for own in tilts]),
        norms=norms,
        runs=(kernels.int32(functions[first]), kernels.int32([*offsets[first], offsets[-1]])),
        steps=(kernels.int32(sources), kernels.int32(targets)),
        n_shears=int((first < len(shears)).sum()),
    )


class ExponentialExpectations(Expectations):
    """Only the loads and the prescribed values are taken from `separated`."""

    def __init__(self, separated: Separated) -> None:
        self.workspace, self._separated = separated.workspace, separated
        self._moments = ProductMoments(self.workspace.variables)

    def _row_terms(self, term: Term[sparse.csr_array] | FieldTerm[sparse.csr_array]) -> _RowTerms:
        workspace, system = self.workspace, self.workspace.system
        comm, first = workspace.comm, workspace.bounds[workspace.comm.rank]
        if isinstance(term, FieldTerm):
            assert term.by_point is not None and isinstance(term.field, FormulaField)
            field, entries = (
                FormulaField(term.factor * term.field.formula, term.field.arrays),
                term.by_point(),
            )
        else:
            matrix = workspace.assembled(term).tocoo()
            field = FormulaField(term.factor, {})
            entries = PointEntries(0 * matrix.row, first + matrix.row, matrix.col, matrix.data)
        scale, exponents = exponential_parts(workspace.variables, field)
        keys = entries.places.astype(np.int64) * system.n_x + entries.rows
        unique, inverse = np.unique(keys, return_inverse=True)
        places, rows = np.divmod(unique, max(system.n_x, 1))
        names = np.arange(len(unique)) + parallel.ranges(comm, len(unique))[comm.rank]
        values = workspace.finite(entries.values * scale[entries.places], term.key)
        owner = parallel.owners(workspace.bounds, rows)
        of_entry, columns, values = parallel.route(
            comm, owner[inverse], [names[inverse], entries.columns, values]
        )
        names, rows, exponents = parallel.route(comm, owner, [names, rows, exponents[places]])
        shape = len(names), system.n_x + system.n_prescribed
        vectors = sparse.csr_array((values, (np.searchsorted(names, of_entry), columns)), shape)
        return _RowTerms(rows - first, workspace.finite(exponents, term.key), vectors)

    @shared("assemble")
    def _terms(self) -> _RowTerms:
        parts = [self._row_terms(term) for term in self.workspace.system.matrix]
        return _RowTerms(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.exponents for part in parts]),
            sparse.vstack([part.vectors for part in parts], format="csr"),
        )

    def _summed(self, weights: Array) -> sparse.csr_array:
        terms, n_local = self._terms(), self.workspace.system.n_local
        entries = terms.vectors.tocoo()
        where = terms.rows[entries.row], entries.col
        return sparse.csr_array(
            (weights[entries.row] * entries.data, where), (n_local, entries.shape[1])
        )

    @shared("expectations")
    def _tilts(self, power: int, degrees: tuple[int, ...]) -> list[Tilt]:
        sizes = np.abs(self._terms().exponents).max(axis=0, initial=0.0)
        radii = power * parallel.largest(self.workspace.comm, sizes)
        return list(map(tilt, self.workspace.variables.laws, degrees, radii))

    def tilts(self, power: int, basis: Basis) -> kernels.ExponentialMoments:
        return _on_basis(basis, self._tilts(power, tuple(basis.degrees.tolist())))

    @shared("assemble")
    def mean(self) -> MatrixStack:
        exponents = self._terms().exponents.T
        pairs = zip(self._tilts(1, (0,) * len(exponents)), exponents, strict=True)
        means = np.exp(np.sum([own.log_mean(g) for own, g in pairs], axis=0))
        return self.workspace.stack([self._summed(means)])

    @shared("assemble")
    def is_symmetric(self) -> bool:
        point = np.random.default_rng(0).uniform(0.5, 1, len(self.workspace.variables))
        return self.workspace.stack(
            [self._summed(np.exp(self._terms().exponents @ point))]
        ).is_symmetric

    @shared("assemble")
    def _record(self, with_data: bool) -> kernels.Terms:
        """A's terms with local columns, or those of A·u − b, with the data's columns last."""
        terms, system, pattern = self._terms(), self.workspace.system, self.mean().pattern
        free = terms.vectors[:, : system.n_x]
        known, position = np.unique(pattern.columns, return_index=True)
        columns = pattern.halo.columns[position[np.searchsorted(known, free.indices)]]
        shape = free.shape[0], pattern.halo.n_own + pattern.halo.n_ghost
        free = sparse.csr_array((free.data, columns, free.indptr), shape)
        if not with_data:
            return _RowTerms(terms.rows, terms.exponents, free).record(system.n_local)
        lifted = sparse.csr_array(
            terms.vectors[:, system.n_x :] @ self._separated.prescribed().columns
        )
        sources = sparse.csr_array(-self._separated.sources().columns)
        return _RowTerms(
            np.append(terms.rows, np.arange(system.n_local)),
            np.pad(terms.exponents, ((0, system.n_local), (0, 0))),
            sparse.block_array([[free, lifted, None], [None, None, sources]], format="csr"),
        ).record(system.n_local)

    @logged("Exponential")
    def product(
        self,
        power: int,
        tilts: kernels.ExponentialMoments,
        x: Array,
        out: Array,
        data: Array | None = None,
    ) -> Array:
        """T₁·x, or T₁·x − T₂ given the modes of the data's factors. Returns the data's rows."""
        pattern, x = self.mean().pattern, np.ascontiguousarray(x)
        terms = self._record(data is not None)
        ghosts = pattern.halo.fetch(x)
        ghosts = ghosts if data is None else np.vstack([ghosts, data])
        added = np.zeros_like(ghosts)
        out[:] = 0
        source, target = kernels.Rows(x, ghosts), kernels.Rows(out, added)
        kernels.exponential(terms, tilts, source, target, normal=power == 2)
        if power == 2:
            pattern.halo.add_back(added, out)
        return added[pattern.halo.n_ghost :]

    @shared("expectations")
    def _support(self) -> Array:
        sides = self._separated.prescribed(), self._separated.sources()
        return chaos_support(self.workspace.variables, [f for side in sides for f in side.factors])

    def defect(
        self, power: int, coefficients: Array, basis: Basis, modes: Basis
    ) -> tuple[Array, float]:
        """T₁·ū − T₂ on the modes, and for power 2 this rank's share of E‖b − Aũ‖²."""
        wide = basis.joined(np.concatenate([modes.indices, self._support()]))
        sources = self._separated.sources()
        data = self._moments.project(
            [*self._separated.prescribed().factors, *sources.factors], wide
        )
        x = wide.adopt(coefficients, basis)
        out = np.empty_like(x)
        square = np.vdot(
            self.product(power, self.tilts(power, wide), x, out, data), data
        ) + np.vdot(x, out)
        if power == 2:
            beyond = self._moments.frame([ONE], sources.factors, wide).outside
            square += np.vdot(sources.columns.T @ sources.columns, beyond)
        return modes.adopt(out, wide), float(square)

    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        return -self.defect(1, coefficients, basis, modes)[0]

    def misfit(self, coefficients: Array, basis: Basis) -> tuple[float, float]:
        squares = [self.defect(2, u, basis, basis)[1] for u in (coefficients, 0 * coefficients)]
        residual, whole = parallel.total(self.workspace.comm, np.array(squares))
        return max(float(residual), 0.0), float(whole)

    def size_moments(self, basis: Basis, power: int = 1) -> Array | None:
        if len(basis) > MOST_DENSE_MODES:
            return None
        terms = self._terms()
        weights = abs(terms.vectors).sum(axis=1)
        sums = parallel.total(
            self.workspace.comm, np.append(weights @ terms.exponents, weights.sum())
        )
        g = (sums[:-1] / sums[-1]).tolist()
        factors = [apply("exp", power * size * variable(m)) for m, size in enumerate(g)]
        moments = dense(self._moments.galerkin([apply("mul", *factors)], basis, basis))
        return np.asarray(moments / moments[0, 0])

    def equations(self, power: int, basis: Basis) -> Equations:
        return ExponentialEquations(self, power, basis)


class ExponentialEquations(Equations):
    model: ExponentialExpectations

    def __init__(self, model: ExponentialExpectations, power: int, basis: Basis) -> None:
        self.model, self.power, self.basis = model, power, basis
        self.is_symmetric = power == 2 or model.is_symmetric()
        self._tilts = model.tilts(power, basis)

    def apply(self, y: Array, out: Array) -> None:
        self.model.product(self.power, self._tilts, y, out)

    def load(self) -> Array:
        zero = np.zeros((self.model.workspace.system.n_local, len(self.basis)))
        return -self.model.defect(self.power, zero, self.basis, self.basis)[0]

    def size_moments(self) -> Array | None:
        return self.model.size_moments(self.basis, self.power)
