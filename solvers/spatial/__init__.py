"""Solves with matrices of one pattern, for many columns at once, spread over groups of ranks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.kernels import LANES
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Ledger, Store, logged
from slspg.solvers.spatial.factors import Analysis, Factor
from slspg.solvers.spatial.groups import Groups
from slspg.solvers.spatial.multigrid import Multigrid
from slspg.solvers.spatial.petsc_solves import PREFIX, PetscSolve
from slspg.solvers.spatial.regularity import MOST_ERROR, Inertia, singular, trial_errors
from slspg.solvers.spatial.subdomains import Subdomain, SubdomainFactor, subdomain_of

_OWN_OPTIONS = ("groups", "factor_megabytes")
MOST_FACTOR_BYTES = 2e9
# A factor is rarely under this many times the size of its matrix.
_LEAST_FILL = 3

# Some columns, and what solves for them.
ColumnSolver = tuple[slice, Factor | SubdomainFactor | Multigrid | PetscSolve]


class Spatial:
    """Makes solvers for one pattern.

    A single definite matrix is factorised by subdomains. Otherwise every rank factorises whole
    matrices and takes a share of the columns. If the factors would not fit, multigrid takes over.
    If an option `-spatial_*` is set, PETSc solves on groups of ranks. `advice` is for the user
    whose matrix is singular.
    """

    def __init__(
        self, pattern: Pattern, symmetric: bool, ledger: Ledger | None = None, advice: str = ""
    ) -> None:
        self._advice = advice
        self.pattern, self.symmetric, self.comm = pattern, symmetric, pattern.comm
        options = PETSc.Options(PREFIX)
        self._asked_groups = options.getInt("groups", 0)
        if not 0 <= self._asked_groups <= self.comm.size:
            raise InputError(f"-{PREFIX}groups must be from 1 to the number of ranks")
        self._by_petsc = self._asked_groups not in (0, self.comm.size) or any(
            name not in _OWN_OPTIONS for name in options.getAll()
        )
        room = min(MOST_FACTOR_BYTES, memory_per_rank(self.comm) / 4)
        self._room = options.getReal("factor_megabytes", room / 1e6) * 1e6
        self._entry_bounds = parallel.ranges(self.comm, len(pattern.columns))
        self._ledger = ledger or Ledger()
        self._analyses: Store = {}
        self._grouped: dict[int, tuple[Groups, Pattern]] = {}

    def _groups(self, count: int) -> tuple[Groups, Pattern]:
        """The groups, and the pattern as this rank's group shares it out."""
        if count not in self._grouped:
            groups, pattern = Groups(self.comm, count), self.pattern
            if count > 1:
                lengths = groups.replicate(np.diff(pattern.pointers))
                bounds = parallel.ranges(groups.comm, len(lengths))
                pointers = np.append(0, np.cumsum(lengths))
                pattern = Pattern(groups.comm, bounds, pointers, groups.replicate(pattern.columns))
            self._grouped[count] = groups, pattern
        return self._grouped[count]

    @property
    def _analysis(self) -> Analysis | None:
        return self._ledger.kept(self._analyses, Analysis, "factorise", self._analyse)

    def _analyse(self) -> Analysis | None:
        most = int(self._room / (8 if self.symmetric else 16))
        if _LEAST_FILL * self._entry_bounds[-1] / 2 > most:
            return None
        whole = self._groups(self.comm.size)[1]
        analysis = Analysis(whole.pointers, whole.columns, most)
        return analysis if analysis.entries <= most else None

    @property
    def factor_entries(self) -> int:
        """The size of one matrix's factors, or 0 if they would not fit."""
        return self._analysis.entries * (1 if self.symmetric else 2) if self._analysis else 0

    @property
    def capacity(self) -> int:
        """How many matrices can be kept factorised at once, on all the ranks together."""
        return self.factor_entries and int(self._room // (8 * self.factor_entries) * self.comm.size)

    def solver(self, values: Array, rtol: float | None) -> SpatialSolver:
        """A solver with a matrix for each column of `values`, or one matrix for all columns.

        `rtol` bounds the error and the residual of an iterative solve. None asks for one cycle.
        If all the matrices are singular, so is the problem, and it is refused.
        """
        solver = self.unchecked_solver(values, rtol)
        if solver.is_exact and not solver.is_sound:
            try:
                errors = trial_errors(self.pattern, values, solver.solve)[0]
            except ConvergenceError:
                errors = np.array([np.inf])
            if errors.min() > MOST_ERROR:
                solver.destroy()
                raise singular(self._advice)
        return solver

    def unchecked_solver(self, values: Array, rtol: float | None) -> SpatialSolver:
        """The same, for matrices from a far tail, where a solve need have no digits."""
        automatic = not self._by_petsc and not self._asked_groups
        whole: SubdomainFactor | Multigrid | None = None
        if automatic and self.symmetric and values.shape[1] == 1:
            whole = self._by_subdomains(values) if self.comm.size > 1 else None
            if whole is None and self._analysis is None:
                whole = Multigrid.of(MatrixStack(self.pattern, values), rtol)
        if whole is None:
            return self._by_columns(values, rtol)
        return SpatialSolver(Groups(self.comm, 1), self.pattern.bounds, [(slice(None), whole)])

    def _by_subdomains(self, values: Array) -> SubdomainFactor | None:
        analyse = partial(subdomain_of, self.pattern, int(self._room / 8))
        subdomain = self._ledger.kept(self._analyses, Subdomain, "factorise", analyse)
        if subdomain is None or (eliminated := subdomain.eliminate(values)) is None:
            return None
        factor, complement = eliminated
        interface = Spatial(complement.pattern, True)
        if not interface.factor_entries:
            return None
        solver = interface._by_columns(complement.values, None)
        if not (solver.is_direct and solver.is_definite):
            solver.destroy()
            return None
        return SubdomainFactor(subdomain, factor, solver)

    def _by_columns(self, values: Array, rtol: float | None) -> SpatialSolver:
        count = values.shape[1]
        by_kernels = not self._by_petsc and self._analysis is not None
        wanted = self.comm.size if by_kernels else self._asked_groups or min(count, self.comm.size)
        groups, pattern = self._groups(wanted)
        direct = "pc_type" in PETSc.Options(PREFIX) or self._analysis is not None
        if count == 1:
            values = groups.replicate(values)
        else:
            values = groups.spread(np.ascontiguousarray(values), self._entry_bounds)

        def by_petsc(k: int) -> PetscSolve:
            return PetscSolve(pattern, values[:, k], self.symmetric, direct, rtol)

        parts: list[ColumnSolver] = []
        width = LANES if by_kernels and self.capacity >= LANES * self.comm.size else 1
        with parallel.shared_errors(self.comm):
            for first in range(0, values.shape[1], width):
                own = slice(first, min(first + width, values.shape[1]))
                factor = self._stable_factor(pattern, values[:, own]) if by_kernels else None
                if factor:
                    parts.append((own, factor))
                else:
                    parts += [(slice(k, k + 1), by_petsc(k)) for k in range(first, own.stop)]
        if count == 1:
            parts = [(slice(None), parts[0][1])]
        return SpatialSolver(groups, self.pattern.bounds, parts)

    def _stable_factor(self, pattern: Pattern, values: Array) -> Factor | None:
        """The kernels' factor, unless the matrices need pivoting."""
        assert self._analysis is not None
        factor = Factor(self._analysis, values, self.symmetric)
        if factor.is_definite:
            return factor

        def solve(b: Array) -> Array:
            factor.solve(b, b, "N")
            return b

        forward, backward = trial_errors(pattern, values, solve)
        # Some growth of the entries is harmless, unless the matrix is ill-conditioned too.
        stable = (backward <= 1e-14) | ((backward <= 1e-12) & (forward <= 1e-9))
        return factor if stable.all() else None


class SpatialSolver:
    """Solves for a block of columns, whose rows are laid out by `bounds`.

    `is_exact` if it factorises, and `is_direct` if the kernels do. `is_linear` is False if it
    iterates, so that an outer Krylov method must be flexible. `inertia` is that of the first
    matrix, where a factorisation tells it.
    """

    def __init__(self, groups: Groups, bounds: Array, parts: list[ColumnSolver]) -> None:
        self._groups, self._bounds, self._parts = groups, bounds, parts
        self._shares: dict[int, Array] = {}

        def of_all(holds: Callable[[Any], bool]) -> bool:
            return parallel.everywhere(groups.world, all(holds(part) for _, part in parts))

        self.is_linear = of_all(lambda part: part.is_linear)
        self.is_definite = of_all(lambda part: part.is_definite)
        self.is_exact = of_all(lambda part: part.is_exact)
        self.is_sound = of_all(lambda part: part.is_sound)
        self.is_direct = of_all(lambda part: isinstance(part, Factor | SubdomainFactor))
        self.inertia: Inertia | None = groups.world.bcast(parts[0][1].inertia if parts else None)

    @logged("SpatialSolve")
    def solve(self, b: Array, out: Array | None = None, steps: str = "N") -> Array:
        """Solve in turn with A for each N in `steps`, and with Aᵀ for each T. `out` may be `b`."""
        b = np.ascontiguousarray(b)
        out = np.empty_like(b) if out is None else out
        source = self._groups.spread(b, self._bounds, self._shares.get(b.shape[1]))
        target = out if source is b else source
        with parallel.shared_errors(self._groups.world):
            for columns, part in self._parts:
                part.solve(source[:, columns], target[:, columns], steps)
        if source is not b:
            self._shares[b.shape[1]] = source
            self._groups.collect(source, self._bounds, out)
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        part = self._parts[0][1] if self._parts else None
        kind = "GAMG" if isinstance(part, Multigrid) else "the compiled factorisation"
        if isinstance(part, PetscSolve):
            ksp = part.ksp
            kind = f"PETSc, -{PREFIX}ksp_type {ksp.getType()} -{PREFIX}pc_type {ksp.pc.getType()}"
        viewer.printfASCII(f"  spatial solves on {self._groups.count} group(s) of ranks: {kind}\n")

    def destroy(self) -> None:
        for _, part in self._parts:
            part.destroy()
        self._parts, self._shares = [], {}
