"""The commands, whose docstrings are their help texts.

Each command imports what it needs, so that the light ones start at once.
"""

import csv
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from slspg.cases import NAMES, case_text
from slspg.cli.failure import launched_rank, say
from slspg.collective import on_root
from slspg.jobs.batch import job_script
from slspg.progress import Progress
from slspg.solvers.errors import InputError
from slspg.stack import require_firedrake, start_petsc, unused_options
from slspg.text import spreadsheet_text

# `evaluate` prints in batches of this size, so that the outputs of a long file need little memory.
_ROWS_AT_ONCE = 256


def run(arguments: Namespace) -> None:
    """solve, print a table of errors, and save the results"""
    comm = start_petsc(arguments.petsc_options)
    from slspg.cli.table import print_results
    from slspg.results.layout import REPORT
    from slspg.results.reader import Results
    from slspg.sweep import run_sweep

    if not arguments.save_interval >= 0:
        raise InputError("must be a number of seconds, 0 or more", "--save-interval")
    with Progress(comm.rank == 0, verbose=arguments.verbose) as progress:
        folder = run_sweep(
            arguments.case,
            arguments.set,
            arguments.output,
            arguments.resume,
            arguments.force,
            comm,
            progress,
            arguments.save_interval,
        )
    on_root(comm, lambda: print_results(Results(folder), verbose=arguments.verbose))
    progress(f"The results are in {folder}")
    progress(f"The report is {folder / REPORT}")
    if unused := unused_options(arguments.petsc_options):
        say("warning", f"PETSc did not use these options: {' '.join(unused)}")


def check(arguments: Namespace) -> None:
    """validate a problem, and print its size and how it would be solved"""
    comm = start_petsc(arguments.petsc_options)
    from slspg.jobs.job import Job, read_problem
    from slspg.jobs.memory import available_memory, format_bytes
    from slspg.parameters.document import naming
    from slspg.report.answers import sentences
    from slspg.solvers.methods import METHODS

    with naming(arguments.case):
        job = Job(read_problem(arguments.case, arguments.set, comm), comm)
    needed, available = (
        format_bytes(job.memory(job.study.size)),
        format_bytes(available_memory(comm)),
    )
    report = Progress(comm.rank == 0)
    report(f"{arguments.case} is valid: {job.describe()}")
    report(f"memory to expect, over all ranks: {needed} ({available} here)")
    for sentence in sentences(job.system.notes):
        report(sentence)
    for name in job.methods:
        report(f"{name} is {METHODS[name].label}, and minimises {METHODS[name].measure}")
        for step, choice in job.study.route(name, job.largest, job.adaptive).items():
            report(f"  {step}: {choice.name}, since {choice.reason}")


def cases(arguments: Namespace) -> None:
    """list the bundled cases, or print one to start from"""
    if arguments.name is None:
        text = "".join(f"{name:22}{case_text(name).splitlines()[0][2:]}\n" for name in NAMES)
    else:
        text = case_text(arguments.name)
    if launched_rank() == 0:
        print(text, end="")


def evaluate(arguments: Namespace) -> None:
    """print a stored surrogate's outputs at given values of the variables, as CSV"""
    from slspg.cli.points import read_points
    from slspg.results.reader import Results

    results = Results(arguments.folder)
    stored = results.find(arguments.method, arguments.degree)
    samples = results.variables.standard(read_points(Path(arguments.points), results.variables))
    if launched_rank():
        return
    if len(results.runs) > 1 and None in (arguments.method, arguments.degree):
        say("note", f"using {stored.summary['method']} at degree {stored.summary['degree']}")
    expansion = stored.expansion(results.variables, with_nodes=False)
    table = csv.writer(sys.stdout, lineterminator="\n")
    if (outputs := expansion.outputs) is not None:
        table.writerow(map(spreadsheet_text, outputs.names))
        for start in range(0, len(samples), _ROWS_AT_ONCE):
            table.writerows(outputs.at_samples(samples[start : start + _ROWS_AT_ONCE]).tolist())
    else:
        say("note", "the problem has no [qoi], so these are the values at its free nodes")
        expansion = stored.expansion(results.variables)
        table.writerow(f"u[{k}]" for k in range(len(expansion.columns)))
        table.writerows(expansion.at_samples(point[None])[:, 0].tolist() for point in samples)


def batch(arguments: Namespace) -> None:
    """print a Slurm or PBS job script"""
    comm = start_petsc([])
    from slspg.jobs.job import planned_memory, read_problem
    from slspg.jobs.memory import TooLargeError
    from slspg.parameters.document import naming

    def expected_memory(further: list[str]) -> int:
        try:
            with naming(arguments.case):
                problem = read_problem(arguments.case, [*arguments.set, *further], comm)
                return planned_memory(problem, arguments.ranks, comm)
        except TooLargeError as error:
            warnings.warn(
                "the job is too large to check on this machine, so the memory that the script "
                "asks for is a rough estimate",
                stacklevel=1,
            )
            return 2 * error.needed

    script = job_script(arguments, expected_memory, arguments.petsc_options)
    if comm.rank == 0:
        print(script, end="")


def paper(arguments: Namespace) -> None:
    """redo every experiment of the paper, as a report"""
    comm = start_petsc(arguments.petsc_options)
    from slspg.paper import write_paper
    from slspg.results.lock import claim

    require_firedrake()
    with ExitStack() as held, Progress(comm.rank == 0) as progress:
        folder = on_root(comm, lambda: held.enter_context(claim(arguments.output, "paper")))
        write_paper(folder, progress)
    progress(f"the report is {folder / 'index.html'}")
