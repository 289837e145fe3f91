"""Parses the command line, and separates slspg's own arguments from PETSc's options."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from slspg.cases import NAMES
from slspg.cli import commands
from slspg.cli.failure import launched_rank
from slspg.jobs import batch
from slspg.jobs.interruption import SAVE_INTERVAL
from slspg.solvers.errors import InputError
from slspg.stack import is_petsc_option, versions
from slspg.text import suggestion

_DESCRIPTION = """\
Solve PDEs and linear systems with uncertain inputs, A(xi) u = b(xi), by stochastic
least-squares Petrov-Galerkin projection."""
_EXAMPLES = {
    "run": """\
  slspg run diffusion-1
  slspg run diffusion-2 --set basis.degree=6 --set solve.methods=residual -ksp_monitor
  mpiexec -n 4 slspg run case.toml --output results/mine --resume""",
    "check": '  slspg check case.toml --set "mesh.cells=[512, 512]"',
    "cases": "  slspg cases diffusion-1 > case.toml",
    "evaluate": "  slspg evaluate results/mine points.csv > outputs.csv",
    "batch": "  slspg batch case.toml --scheduler slurm --ranks 64 > job.sh",
    "paper": "  slspg paper --output results/paper",
}
_PETSC = """\
Words that start with one dash, such as -ksp_view or -log_view, go to PETSc. The coupled solve has
no prefix, and the spatial solves have the prefix -spatial_."""
_STATUS = "The exit status is 0 on success, 2 for bad input and 1 for a run that failed."
_TAKE_PETSC_OPTIONS = ("run", "check", "paper", "batch")


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` in the place of exiting, and prints only on rank 0."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launched_rank() == 0:
            super()._print_message(message, file)


def _add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE_OR_FILE", help="a bundled case or a TOML file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, as in basis.degree=4: VALUE is TOML, and a bare word is a string",
    )


def _parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    epilog = "\n".join(["examples:", *_EXAMPLES.values(), "", _STATUS])
    parser = _Parser(prog="slspg", description=_DESCRIPTION, epilog=epilog, **style)
    stack = "\n".join(f"{name} {version}" for name, version in versions().items())
    parser.add_argument("--version", action="version", version=stack, help="list all versions")
    subparsers = parser.add_subparsers(dest="command_name", metavar="COMMAND", required=True)

    def command(function: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        name, summary = function.__name__, function.__doc__
        epilog = f"examples:\n{_EXAMPLES[name]}\n\n{_PETSC if name in _TAKE_PETSC_OPTIONS else ''}"
        own = subparsers.add_parser(name, help=summary, description=summary, epilog=epilog, **style)
        own.set_defaults(command=function)
        return own

    _add_case(run := command(commands.run))
    run.add_argument("--output", metavar="DIR", help="results folder (default: new, in results/)")
    run.add_argument("--resume", action="store_true", help="continue the unfinished work in DIR")
    run.add_argument("--force", action="store_true", help="replace the results in DIR")
    run.add_argument("--verbose", action="store_true", help="print every run, and every column")
    run.add_argument(
        "--save-interval",
        type=float,
        default=SAVE_INTERVAL,
        metavar="SECONDS",
        help="how often a long run saves its work (default: %(default)g)",
    )
    _add_case(command(commands.check))
    command(commands.cases).add_argument("name", nargs="?", metavar="NAME", help="a case to print")
    evaluate = command(commands.evaluate)
    evaluate.add_argument("folder", metavar="DIR", help="a results folder")
    evaluate.add_argument(
        "points", metavar="POINTS.csv", help="samples, with a column per variable"
    )
    evaluate.add_argument("--method", help="use a run of this method (default: the last)")
    evaluate.add_argument("--degree", type=int, help="use a run of this degree (default: highest)")
    _add_case(job := command(commands.batch))
    batch.add_arguments(job)
    paper = command(commands.paper)
    paper.add_argument("--output", metavar="DIR", help="results folder (default: new, in results/)")
    return parser, dict(subparsers.choices)


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split the words into slspg's own and PETSc's.

    A word after a PETSc option is that option's value, unless it is a flag or names the case.
    """
    own: list[str] = []
    petsc: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        ours = word.startswith("--") or word.endswith(".toml") or word.lower() in (*NAMES, "-h")
        for_petsc = is_petsc_option(word) or (is_petsc_option(before) and not ours)
        (petsc if for_petsc else own).append(word)
    return own, petsc


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    parser, subparsers = _parser()
    words = ["--help" if word == "-help" else word for word in words] or ["--help"]
    if not words[0].startswith("-") and words[0] not in subparsers:
        raise InputError(f"unknown command '{words[0]}'{suggestion(words[0], subparsers)}")
    own, petsc = _split(words) if words[0] in _TAKE_PETSC_OPTIONS else (words, [])
    flags = subparsers.get(words[0], parser)._option_string_actions
    for word in (word for word in petsc if f"-{word}" in flags):
        raise InputError(f"write -{word} with two dashes: options with one dash go to PETSc")
    arguments, unknown = parser.parse_known_args(own)
    if unknown:
        hint = suggestion(unknown[0], flags) if unknown[0].startswith("-") else ""
        hint = hint or ". Put quotes around a value that has spaces"
        raise InputError(f"unexpected argument '{unknown[0]}'{hint}")
    arguments.petsc_options = petsc
    return arguments
