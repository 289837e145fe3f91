"""The choice of how to solve with the matrices of one pattern."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.kernels import LANES
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Ledger, Store
from slspg.solvers.spatial.factors import Analysis, Factor
from slspg.solvers.spatial.groups import Groups
from slspg.solvers.spatial.multigrid import Multigrid
from slspg.solvers.spatial.petsc_solves import PREFIX, PetscSolve
from slspg.solvers.spatial.regularity import MOST_ERROR, singular, trial_errors
from slspg.solvers.spatial.solver import Part, SpatialSolver
from slspg.solvers.spatial.subdomains import Subdomain, SubdomainFactor, subdomain_of
from slspg.solvers.spatial.trial import iterates_to_another_answer

_OWN_OPTIONS = ("groups", "factor_megabytes")
# By default a rank's factors take at most this, however much memory it has. The work of a
# factorisation grows faster than its size, so larger problems are left to multigrid.
_MOST_FACTOR_BYTES = 2e9
# The analysis holds several permuted copies of the pattern: about this many bytes for each entry.
_ANALYSIS_BYTES = 60
# A factor is rarely under this many times the size of its matrix.
_LEAST_FILL = 3
# A factor without pivoting is kept if a trial solve has at most the first backward error. Some
# growth of the entries, up to the second, is harmless unless the forward error is large too.
_STABLE_BACKWARD_ERROR = 1e-14
_HARMLESS_BACKWARD_ERROR = 1e-12
_HARMLESS_FORWARD_ERROR = 1e-9
# In units of the time that a solve for many columns takes for an operation: that of an operation
# of the kernels' factorisation, the factor by which MUMPS is slower with its analysis, and that of
# the vector operations of a Krylov method on one entry.
_FACTOR_TIME, _PIVOTING_TIME, _VECTOR_TIME = 1.0, 4.0, 50.0
# Setting up multigrid for a matrix, and solving with it, takes about as long as so many cycles.
_CYCLES_PER_SET_UP = 100.0


def factor_room(memory: float, options: PETSc.Options | None = None) -> float:
    """Return the bytes that factors may take on a rank that has `memory` bytes."""
    options = PETSc.Options(PREFIX) if options is None else options
    default = min(_MOST_FACTOR_BYTES, memory / 4)
    return float(options.getReal("factor_megabytes", default / 1e6) * 1e6)


class Spatial:
    """Makes solvers for the matrices of one sparsity pattern, and keeps the analysis they share.

    It uses the first of these methods that applies:

    1. With an option `-spatial_*` of PETSc's, or fewer `-spatial_groups` than ranks, a KSP on each
       group of ranks.
    2. For one definite matrix on several ranks, factors of compact subdomains.
    3. If factors fit on a rank, whole factors, with the columns and matrices shared out among the
       ranks.
    4. For one definite matrix, multigrid.
    5. A KSP with GAMG, or with a Schur complement, on each group of ranks.

    Any `-spatial_groups` rules out 2 and 4. All the methods of this class are collective.

    Args:
        pattern: The square pattern.
        symmetric: Whether every matrix will be symmetric.
        ledger: Where the time of the analysis is charged.
        advice: What to tell the user if a matrix is singular.
        takes_options: Whether the `-spatial_*` options take part in the choice.
        layout: Gives the fields and the near-null space of the rows. Only 1, 4 and 5 call it.
    """

    def __init__(
        self,
        pattern: Pattern,
        symmetric: bool,
        ledger: Ledger | None = None,
        advice: str = "",
        takes_options: bool = True,
        layout: Callable[[], Layout] | None = None,
    ) -> None:
        self._advice, self._was_tried, self._has_pivoted = advice, False, False
        self._layout = layout or partial(Layout.scalar, pattern.n_rows)
        self.pattern, self.symmetric, self.comm = pattern, symmetric, pattern.comm
        options = PETSc.Options(PREFIX if takes_options else f"unused_{PREFIX}")
        self._asked_groups = options.getInt("groups", 0)
        if not 0 <= self._asked_groups <= self.comm.size:
            raise InputError(f"-{PREFIX}groups must be from 1 to the number of ranks")
        has_petsc_options = any(name not in _OWN_OPTIONS for name in options.getAll())
        ranks_share_a_group = 0 < self._asked_groups < self.comm.size
        self._by_petsc = has_petsc_options or ranks_share_a_group
        self._room = factor_room(memory_per_rank(self.comm), options)
        self._entry_bounds = parallel.ranges(self.comm, len(pattern.columns))
        self._ledger = ledger or Ledger()
        self._analyses: Store = {}
        self._grouped: dict[int, tuple[Groups, Pattern]] = {}

    def _groups(self, count: int) -> tuple[Groups, Pattern]:
        """Return the groups, and the pattern as this rank's group shares it out."""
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
        """Analyse the whole pattern, or return None if a matrix's factors would not fit a rank."""
        bytes_for_an_entry = 8 if self.symmetric else 16
        most = int(self._room / bytes_for_an_entry)
        entries_in_a_triangle = self._entry_bounds[-1] / 2
        if _LEAST_FILL * entries_in_a_triangle > most:
            return None
        is_large = _ANALYSIS_BYTES * self._entry_bounds[-1] > self._room / 10
        if self.comm.size > 1 and is_large and self._fill_within_ranks(most) > most:
            return None
        whole = self._groups(self.comm.size)[1]
        analysis = Analysis(whole.pointers, whole.columns, most)
        if analysis.entries <= most:
            return analysis
        del self._grouped[self.comm.size]
        return None

    def _fill_within_ranks(self, most: int) -> float:
        """Sum the factor sizes of the ranks' diagonal blocks, a lower estimate of the whole's."""
        pattern = self.pattern
        inside = np.flatnonzero(pattern.halo.columns < pattern.n_rows)
        block = np.searchsorted(inside, pattern.pointers), pattern.halo.columns[inside]
        return float(
            parallel.total(self.comm, Analysis(*block, most).entries if len(inside) else 0)
        )

    @property
    def factor_entries(self) -> int:
        """The size of one matrix's factors, or 0 if they would not fit."""
        analysis = self._analysis
        if analysis is None:
            return 0
        return analysis.entries if self.symmetric else 2 * analysis.entries

    @property
    def capacity(self) -> int:
        """The number of matrices that can be kept factorised at once, on all ranks together."""
        if not self.factor_entries:
            return 0
        on_a_rank = int(self._room // (8 * self.factor_entries))
        return on_a_rank * self.comm.size

    @property
    def solves_per_factor(self) -> float:
        """How many products and solves with a known factor take as long as making a new one.

        It is zero if the user's options say how each matrix is to be solved.
        """
        if self._by_petsc:
            return 0.0
        if self._analysis is None:
            return _CYCLES_PER_SET_UP
        entries, size = self._analysis.entries, self._analysis.n
        factor = self._analysis.operations * (1 if self.symmetric else 2) * _FACTOR_TIME
        factor *= _PIVOTING_TIME if self._has_pivoted else 1.0
        return float(factor / (4 * entries + 2 * self._entry_bounds[-1] + _VECTOR_TIME * size))

    def solver(self, values: Array, rtol: float | None) -> SpatialSolver:
        """Factorise or otherwise prepare some matrices, and return their solver.

        Args:
            values: Shape (entries, K), with a row for each of this rank's entries of the pattern.
                If K = 1 the matrix serves every column of a block, and otherwise matrix k serves
                column k.
            rtol: The relative error and residual of an iterative solve. None asks for one cycle.

        Raises:
            SingularError: If all the matrices are singular, and so the problem is.
        """
        solver = self.unchecked_solver(values, rtol)
        if solver.is_exact and not solver.is_sound:
            try:
                forward_errors, _ = trial_errors(self.pattern, values, solver.solve)
            except ConvergenceError:
                forward_errors = np.array([np.inf])
            if forward_errors.min() > MOST_ERROR:
                solver.destroy()
                raise singular(self._advice)
        if not solver.is_exact and not self._was_tried:
            if iterates_to_another_answer(self.pattern, values, self.unchecked_solver):
                solver.destroy()
                raise singular(self._advice)
            self._was_tried = True
        return solver

    def unchecked_solver(self, values: Array, rtol: float | None) -> SpatialSolver:
        """Return a solver as `solver` does, but without the test for singularity.

        This is for matrices from a far tail, where a solve need have no correct digits.
        """
        automatic = not self._by_petsc and not self._asked_groups
        whole: SubdomainFactor | Multigrid | None = None
        if automatic and self.symmetric and values.shape[1] == 1:
            if self.comm.size > 1:
                whole = self._by_subdomains(values)
            if whole is None and self._analysis is None:
                whole = Multigrid.of(MatrixStack(self.pattern, values), rtol, self._layout())
        if whole is None:
            return self._by_columns(values, rtol)
        return SpatialSolver(Groups(self.comm, 1), self.pattern.bounds, [(slice(None), whole)])

    def _by_subdomains(self, values: Array) -> SubdomainFactor | None:
        """Factorise by subdomains, or return None if the partition is unsuited or A indefinite."""
        analyse = partial(subdomain_of, self.pattern, most=int(self._room / 8))
        subdomain = self._ledger.kept(self._analyses, Subdomain, "factorise", analyse)
        if subdomain is None:
            return None
        eliminated = subdomain.eliminate(values)
        if eliminated is None:
            return None
        factor, complement = eliminated
        interface = Spatial(complement.pattern, symmetric=True)
        if not interface.factor_entries:
            return None
        solver = interface._by_columns(complement.values, rtol=None)
        if not (solver.is_direct and solver.is_definite):
            solver.destroy()
            return None
        return SubdomainFactor(subdomain, factor, solver)

    def _by_columns(self, values: Array, rtol: float | None) -> SpatialSolver:
        """Give each group of ranks whole matrices: a copy of the only one, or a share of them."""
        n_matrices = values.shape[1]
        by_kernels = not self._by_petsc and self._analysis is not None
        if by_kernels:
            n_groups = self.comm.size
        else:
            n_groups = self._asked_groups or min(n_matrices, self.comm.size)
        groups, pattern = self._groups(n_groups)
        if n_matrices == 1:
            values = groups.replicate(values)
        else:
            values = groups.distribute(np.ascontiguousarray(values), self._entry_bounds)

        direct = "pc_type" in PETSc.Options(PREFIX) or self._analysis is not None
        layout = (
            Layout.scalar(pattern.n_rows) if by_kernels else self._layout().moved(groups.replicate)
        )
        side_by_side = by_kernels and self.capacity >= LANES * self.comm.size
        at_a_time = LANES if side_by_side else 1
        parts: list[Part] = []
        with parallel.shared_errors(self.comm):
            count = values.shape[1]
            runs = [slice(k, min(k + at_a_time, count)) for k in range(0, count, at_a_time)]
            factors = self._stable_factors(pattern, values, runs) if by_kernels else [None] * count
            for run, factor in zip(runs, factors, strict=True):
                if factor is not None:
                    parts.append((run, factor))
                    continue
                for k in range(run.start, run.stop):
                    ksp = PetscSolve(
                        pattern,
                        values[:, k],
                        layout,
                        symmetric=self.symmetric,
                        direct=direct,
                        rtol=rtol,
                    )
                    parts.append((slice(k, k + 1), ksp))
        if n_matrices == 1:
            _, only = parts[0]
            parts = [(slice(None), only)]
        made = SpatialSolver(groups, self.pattern.bounds, parts)
        self._has_pivoted = by_kernels and not made.is_direct
        return made

    def _stable_factors(
        self, pattern: Pattern, values: Array, runs: list[slice]
    ) -> list[Factor | None]:
        """Factorise each run of matrices with the C kernels. One that needs pivoting gets None."""
        analysis = self._analysis
        assert analysis is not None
        factors = [Factor(analysis, values[:, run], symmetric=self.symmetric) for run in runs]
        if all(factor.is_definite for factor in factors):
            return list(factors)

        def solve(b: Array) -> Array:
            for run, factor in zip(runs, factors, strict=True):
                factor.solve(b[:, run], b[:, run], "N")
            return b

        # One trial for them all costs little more than one for each run would.
        forward, backward = trial_errors(pattern, values, solve, are_alike=True)
        is_stable = backward <= _STABLE_BACKWARD_ERROR
        is_stable |= (backward <= _HARMLESS_BACKWARD_ERROR) & (forward <= _HARMLESS_FORWARD_ERROR)
        pairs = zip(runs, factors, strict=True)
        return [own if own.is_definite or is_stable[run].all() else None for run, own in pairs]
