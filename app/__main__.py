"""The `slspg` command."""

import gc
import os
import sys
from collections.abc import Sequence

from slspg.jobs.interruption import hold_signals

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, 1 for a run that failed."""
    if words is None and sys.argv[1:2] == ["run"]:
        hold_signals()
    # BLAS reads these as NumPy loads, so the imports come after.
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    if words is None:
        # Imports make a million objects that stay, and each collection would go through them all.
        gc.set_threshold(100_000)
    from slspg.cli.arguments import parse_arguments
    from slspg.cli.failure import exit_status

    def command() -> None:
        arguments = parse_arguments(sys.argv[1:] if words is None else words)
        arguments.command(arguments)

    return exit_status(command)


if __name__ == "__main__":
    sys.exit(main())
