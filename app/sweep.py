"""A whole parameter file's runs, each saved as it ends."""

from __future__ import annotations

import math
import warnings
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slspg.arguments import require
from slspg.collective import on_each, on_root
from slspg.jobs.interruption import SAVE_INTERVAL, Interruption
from slspg.jobs.job import Job, read_problem
from slspg.jobs.saved_work import SavedWork
from slspg.parameters.document import Source, naming
from slspg.parameters.overrides import Overrides
from slspg.parameters.problem import Problem
from slspg.progress import Progress
from slspg.report import write_report
from slspg.results.formats import format_of
from slspg.results.lock import claim
from slspg.results.store import Store
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.stack import start_petsc
from slspg.text import counted
from slspg.warning_record import recorded_warnings

if TYPE_CHECKING:
    from mpi4py import MPI

    from slspg.solvers.methods.solve import Progress as Monitor
    from slspg.solvers.study.run import Run


def run(
    source: Source,
    overrides: Overrides = None,
    output: Source | None = None,
    resume: bool = False,
    force: bool = False,
) -> Path:
    """Solve a parameter file by each of its methods and degrees, and write a results folder.

    This does what `slspg run` does, without printing. The call is collective.

    Args:
        source: The path of a parameter file, or the name of a bundled case.
        overrides: Changes to the file's keys, as `--set` makes them: a dict of dotted keys and
            values, or a list of strings "KEY=VALUE".
        output: The results folder. The default is the next of results/STEM, results/STEM.2 and so
            on, where STEM is the source's name without its suffix, or the latest one to resume.
        resume: Whether to keep the folder's finished runs, and go on from its saved work.
        force: Whether to replace the folder's earlier results. It cannot be given with `resume`.

    Returns:
        The path of the results folder, which `slspg.load` reads.

    Raises:
        InputError: If the file is wrong, or the folder has results that may be neither resumed nor
            replaced.
        ConvergenceError: If a run does not converge. The runs before it stay saved.
    """
    require(source, str | PathLike, "the path of a parameter file, or a case's name", "source")
    require(output, str | PathLike | None, "the path of a folder", "output")
    return run_sweep(source, overrides, output, resume, force, start_petsc(), Progress())


def run_sweep(
    source: Source,
    overrides: Overrides,
    output: Source | None,
    resume: bool,
    force: bool,
    comm: MPI.Intracomm,
    progress: Progress,
    save_interval: float = SAVE_INTERVAL,
) -> Path:
    if resume and force:
        raise InputError("--resume keeps earlier results and --force replaces them: choose one")
    with naming(source), recorded_warnings() as messages, ExitStack() as held:
        store: Store | None = None
        interruption = Interruption(comm, save_interval, lambda: bool(store and store.has_saved))
        held.enter_context(interruption)
        problem = read_problem(source, overrides, comm)
        folder = on_root(comm, lambda: held.enter_context(claim(output, Path(source).stem, resume)))
        store = Store(folder, problem.parameters, messages, comm)
        store.open(resume, force)
        if store.runs:
            progress(f"resuming {store.folder}: {len(store.runs)} finished run(s) kept")
            store.write_summary()
        _Sweep(problem, store, progress, interruption).solve_the_rest()
        # Nothing polls from here on: a job that is so near its end does better to finish.
        progress.status("writing the results")
        store.finish()
        on_root(comm, lambda: write_report(store.folder))
    return store.folder


class _Sweep:
    """The runs that the store does not have yet."""

    def __init__(
        self, problem: Problem, store: Store, progress: Progress, interruption: Interruption
    ) -> None:
        self.problem = problem
        self.store = store
        self.progress = progress
        self.interruption = interruption
        self.basis = problem.parameters.basis
        # An adaptive run has no degree of its own.
        degrees = problem.parameters.basis.degree or [-1]
        self.plan = [(m, degree) for m in problem.parameters.solve.methods for degree in degrees]

    def _finished(self, method: str, degree: int) -> bool:
        done = [run.summary for run in self.store.runs if run.summary["method"] == method]
        if not self.basis.is_adaptive:
            return any(summary["degree"] == degree for summary in done)
        return bool(done) and self._meets_the_tolerances(done[-1])

    def _meets_the_tolerances(self, step: dict[str, Any]) -> bool:
        own = max(step["error_estimate"], step.get("spread_estimate", 0.0) ** 2)
        of_outputs = step.get("qoi_estimate", math.inf) <= (self.basis.qoi_tolerance or math.inf)
        return bool(own <= (self.basis.tolerance or math.inf) and of_outputs)

    def _keep_stored_coordinates(self) -> None:
        """Keep the polynomials of the folder's runs, even if an earlier version made them."""
        earlier, parameters = self.store.earlier, self.problem.parameters
        if earlier is not None and earlier.format < format_of(self.problem.variables):
            self.problem = on_each(self.store.comm, lambda: Problem(parameters, earlier.variables))
            warnings.warn(
                "the resumed runs keep the earlier ones' polynomials in a log-type variable "
                "itself, which can converge very slowly. To expand in its logarithm, "
                "use another folder, or --force",
                AccuracyWarning,
                stacklevel=2,
            )

    def solve_the_rest(self) -> None:
        pending = [entry for entry in self.plan if not self._finished(*entry)]
        if not pending:
            return
        self.interruption.poll()
        self.progress.status("building the problem")
        self._keep_stored_coordinates()
        job = Job(self.problem, self.store.comm)
        self.store.system = job.system
        work = SavedWork(self.store, self.interruption)
        job.study.model.checkpoint = work
        self.progress(
            f"Solving for {counted(job.system.n_x, 'unknown')} in space and "
            f"{counted(len(job.system.variables), 'random variable')}: "
            f"{counted(len(pending), 'run')} on {counted(self.store.comm.size, 'rank')}."
        )
        last_rank = None
        for method, degree in pending:
            title = method if job.adaptive else f"{method}, degree {degree}"
            if work.begin(title):
                self.progress(f"{title}: going on from the saved work")
            work.poll()
            self.progress.status(title, self.plan.index((method, degree)), len(self.plan))
            basis = job.largest if job.adaptive else self.problem.basis(degree)
            if rank := job.study.route(method, basis, job.adaptive).get("rank"):
                tell = self.progress if rank.name != last_rank else self.progress.step
                tell(f"{title}: the rank is {rank.name}, since {rank.reason}")
                last_rank = rank.name
            try:
                self._solve(job, method, degree, title)
            except ConvergenceError as error:
                raise ConvergenceError(f"{title}: {error}") from None

    def _monitor(self, title: str) -> Monitor:
        def monitor(iteration: int, residual: float) -> None:
            self.progress.status(f"{title}: iteration {iteration}, residual {residual:.1e}")

        def in_time(step: int, time: float) -> None:
            self.progress.status(f"{title}: step {step}, t = {time:.4g}")

        return in_time if self.problem.parameters.time else monitor

    def _solve(self, job: Job, method: str, degree: int, title: str) -> None:
        from slspg.solvers.study.loop import study

        if (start := self.store.iterate(method, degree)) is not None:
            self.progress(f"{title}: going on from the saved iterate")
        passes = partial(study, job.study, method, progress=self._monitor(title))
        if not job.adaptive:
            (solved,) = passes(self.problem.basis(degree), start=start)
            self._save(solved, {**solved.summary(), "degree": degree})
            return
        kept = [run for run in self.store.runs if run.summary["method"] == method]
        if start is None and kept:
            start = self.store.distributed(kept[-1])
        last: dict[str, Any] = kept[-1].summary if kept else {"n_psi": 0, "seconds": {}}
        basis = self.basis
        for step in passes(
            tolerance=basis.tolerance, qoi_tolerance=basis.qoi_tolerance, start=start
        ):
            summary = step.summary()
            for part, seconds in last["seconds"].items():
                summary["seconds"][part] = summary["seconds"].get(part, 0.0) + seconds
            is_final = self._meets_the_tolerances(summary)
            # A resumed run may begin with steps that are listed already.
            if is_final or summary["n_psi"] > last["n_psi"]:
                self._save(step, summary)

    def _save(self, run: Run, summary: dict[str, Any]) -> None:
        self.store.save_run(run.expansion, summary, run._frames)
        parts = [counted(summary["n_psi"], "mode"), f"{summary['seconds']['total']:.2f} s"]
        if "rank" in summary:
            parts.insert(1, f"rank {summary['rank']}")
        if "error_estimate" in summary:
            parts.append(f"estimated error {summary['error_estimate']:.2e}")
        self.progress.step(f"{summary['method']}, degree {summary['degree']}: {', '.join(parts)}")
