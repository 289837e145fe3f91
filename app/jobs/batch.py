"""Writes job scripts for Slurm and PBS.

Scheduler directives are not read by a shell and cannot be quoted, so they take only simple names.
All other text from users goes in the script's body, where it is quoted.
"""

import argparse
import json
import math
import os
import re
import shlex
import sys
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from slspg.solvers.errors import InputError
from slspg.text import shorten

# Each rank holds Python, Firedrake and a compiler, besides its part of the problem.
_MEBIBYTES_TO_START = 600
# The estimate can be too low, and the ranks' parts are not equal. The benchmark `memory_estimate`
# fails if a measured peak is beyond this margin.
_MEMORY_MARGIN = 1.25
# The ranks are signalled at most this many seconds before the time limit. That leaves time to save
# even though Slurm's timing is only good to a minute, and takes little from a long job.
_LONGEST_WARNING = 300
# This keeps a job that advances very slowly from requeueing itself without end.
_MOST_REQUEUES = 20


@dataclass(frozen=True)
class Job:
    """The contents of a job script.

    `command` lacks only --output, --resume, and the entry of `sweep` that a task of an array runs.
    """

    scheduler: str
    name: str
    ranks: int
    seconds: int
    mebibytes_per_rank: int
    launcher: Sequence[str]
    command: Sequence[str]
    output: str
    sweep: Sequence[str] = ()
    queue: str | None = None
    account: str | None = None

    @property
    def warning(self) -> int:
        """The seconds before the time limit at which the ranks are told to save and stop."""
        return min(_LONGEST_WARNING, self.seconds // 4)

    @property
    def patience(self) -> int:
        """The seconds that the ranks have to stop, which leaves time to end them and requeue."""
        return self.warning * 4 // 5

    @property
    def walltime(self) -> str:
        return f"{self.seconds // 3600:02}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `slspg batch`, other than the case and --set."""
    add = parser.add_argument
    add("--scheduler", required=True, type=str.lower, choices=["slurm", "pbs"])
    add("--ranks", required=True, type=int, metavar="N", help="MPI ranks, of one thread each")
    add("--time", default="01:00:00", metavar="[D-]HH:MM:SS", help="time limit (default: 1 hour)")
    add("--name", help="name of the job (default: the case's name)")
    add("--output", metavar="DIR", help="results folder (default: results/NAME)")
    add("--sweep", metavar="KEY=A,B,...", help="a job array, with one task for each value of KEY")
    add("--queue", help="queue, or partition")
    add("--account", help="account to charge")
    add("--launcher", default="mpiexec", metavar="COMMAND", help="MPI launcher (default: mpiexec)")


def job_script(
    arguments: argparse.Namespace,
    expected_memory: Callable[[list[str]], int],
    petsc_options: Sequence[str] = (),
) -> str:
    """Return the script that `slspg batch` prints.

    `expected_memory(settings)` validates the case with these further KEY=VALUE settings, and
    returns the bytes that it needs over all ranks.
    """
    if arguments.ranks < 1:
        raise InputError(f"must be at least 1, got {arguments.ranks}", "--ranks")
    seconds = _parse_time(arguments.time)
    launcher = _parse_launcher(arguments.launcher)
    queue = _plain_name(arguments.queue, "--queue")
    account = _plain_name(arguments.account, "--account")
    sweep = _parse_sweep(arguments.sweep) if arguments.sweep is not None else []
    memory = max(expected_memory(task) for task in [[setting] for setting in sweep] or [[]])
    mebibytes_of_problem = math.ceil(_MEMORY_MARGIN * memory / arguments.ranks / 2**20)

    case = Path(arguments.case)
    name = _slug(arguments.name or case.name.removesuffix(".toml"))
    checkout = os.environ.get("SLSPG_LAUNCHER")
    command = [
        *([checkout] if checkout else [sys.executable, "-P", "-m", "slspg"]),
        "run",
        str(case.absolute()) if case.is_file() else arguments.case,
        *(f"--set={setting}" for setting in arguments.set or ()),
        *petsc_options,
    ]
    return render(
        Job(
            scheduler=arguments.scheduler,
            name=name,
            ranks=arguments.ranks,
            seconds=seconds,
            mebibytes_per_rank=_MEBIBYTES_TO_START + mebibytes_of_problem,
            launcher=launcher,
            command=command,
            output=os.path.abspath(arguments.output or f"results/{name}"),
            sweep=sweep,
            queue=queue,
            account=account,
        )
    )


def _parse_time(text: str) -> int:
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text.strip())
    if match:
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        if total := ((days * 24 + hours) * 60 + minutes) * 60 + seconds:
            return total
    raise InputError(f"expected a time such as 02:30:00, got '{shorten(text)}'", "--time")


def _parse_launcher(text: str) -> list[str]:
    try:
        if words := shlex.split(text):
            return words
    except ValueError:
        pass
    raise InputError(f"expected a command such as srun, got '{shorten(text)}'", "--launcher")


def _plain_name(text: str | None, flag: str) -> str | None:
    if text is not None and not re.fullmatch(r"[\w@][\w@.,:/+-]*", text, re.ASCII):
        raise InputError(f"'{shorten(text)}' may hold only letters, digits and _@.,:/+-", flag)
    return text


def _parse_sweep(text: str) -> list[str]:
    """Return KEY=VALUE for each task, from TOML values or bare words between commas."""
    key, _, listed = text.partition("=")
    try:
        values = tomllib.loads(f"values = [{listed}]")["values"]
        if len(values) == 1 and isinstance(values[0], list):
            values = values[0]
        words = [json.dumps(value, ensure_ascii=False, default=str) for value in values]
    except (tomllib.TOMLDecodeError, RecursionError):
        words = [word.strip() for word in listed.split(",")]
    if not key.strip() or len(words) < 2 or not all(words):
        cause = f"expected KEY=A,B,... with two values or more, got '{shorten(text)}'"
        raise InputError(cause, "--sweep")
    return [f"{key.strip()}={word}" for word in words]


def _slug(text: str) -> str:
    """Return the text as a name that every scheduler and file system accepts."""
    return re.sub(r"[^A-Za-z0-9._-]+", "_", text).strip("._-")[:60] or "slspg"


def _quote(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    # sbatch refuses a carriage return, and a line of users' text could pass for a directive.
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"\\'" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"


def _array(name: str, words: Sequence[str]) -> str:
    return f"{name}=({' '.join(map(_quote, words))})"


def _slurm_head(job: Job) -> list[str]:
    directives = [
        f"--job-name={job.name}",
        f"--ntasks={job.ranks}",
        "--cpus-per-task=1",
        f"--mem-per-cpu={job.mebibytes_per_rank}M",
        f"--time={job.walltime}",
        f"--signal=B:USR1@{job.warning}",
        "--requeue",
        "--open-mode=append",
        "--output=%x-%A_%a.log" if job.sweep else "--output=%x-%j.log",
        job.sweep and f"--array=0-{len(job.sweep) - 1}",
        job.queue and f"--partition={job.queue}",
        job.account and f"--account={job.account}",
    ]
    return [
        *(f"#SBATCH {directive}" for directive in directives if directive),
        "",
        'cd "${SLURM_SUBMIT_DIR:-.}" || exit',
        f"ranks=${{SLURM_NTASKS:-{job.ranks}}}",
        "# In an array, one task's SLURM_JOB_ID stands for all the tasks.",
        "this=$SLURM_JOB_ID",
        "[[ $SLURM_ARRAY_JOB_ID ]] && this=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID",
    ]


def _pbs_head(job: Job) -> list[str]:
    directives = [
        f"-N {job.name}",
        f"-l select={job.ranks}:ncpus=1:mpiprocs=1:ompthreads=1:mem={job.mebibytes_per_rank}mb",
        f"-l walltime={job.walltime}",
        "-r y",
        "-j oe",
        "-S /bin/bash",
        "-V",
        job.sweep and f"-J 0-{len(job.sweep) - 1}",
        job.queue and f"-q {job.queue}",
        job.account and f"-A {job.account}",
    ]
    return [
        *(f"#PBS {directive}" for directive in directives if directive),
        "",
        'cd "${PBS_O_WORKDIR:-.}" || exit',
        f"ranks={job.ranks}",
    ]


_START = """
# Each save of new work makes a file of a new name.
saved() { printf '%s\\n' "$output"/unmerged-*.h5 "$output"/partial-[0-9]*.npz; }
before=$(saved)

# The ranks save their work and stop on SIGUSR1, which the launcher passes on to them.
"${launcher[@]}" -n "$ranks" "${command[@]}" --output="$output" --resume &
job=$!
deadline='' ended=''
while kill -0 "$job" 2>/dev/null; do"""

_PBS_CLOCK = """\
    # PBS gives no warning before the time limit, so the script keeps its own clock.
    ((SECONDS < warn_after)) || warned=yes"""

_WAIT = """\
    if [[ $warned$cancelled && ! $deadline ]]; then
        deadline=$((SECONDS + patience))
        kill -USR1 "$job"
    elif [[ $deadline && ! $ended ]] && ((SECONDS > deadline)); then
        echo "The ranks are in work that cannot be saved, such as a factorisation. Ending them."
        ended=yes
        kill -TERM "$job"
    fi
    sleep 0.1
done
wait "$job"
status=$?
# A launcher that a signal ends has a status of its own.
if [[ $ended ]] || { [[ $deadline ]] && ((status > 2)); }; then status=1; fi

if [[ $warned && ! $cancelled ]] && ((status == 1)); then
    if [[ $(saved) == "$before" ]]; then
        echo "Out of time, with nothing new saved. Submit the job again with more time or ranks."\
"""

# Only an operator may requeue a PBS job.
_REQUEUE = f"""\
    elif ((${{SLURM_RESTART_COUNT:-0}} < {_MOST_REQUEUES})) && scontrol requeue "$this"; then
        echo "Out of time. The job is back in the queue, and will resume."\
"""

_END = """\
    else
        echo "Out of time. Submit this script again to resume."
    fi
fi
exit "$status"
"""


def render(job: Job) -> str:
    slurm = job.scheduler == "slurm"
    lines = [
        "#!/bin/bash",
        *(_slurm_head(job) if slurm else _pbs_head(job)),
        "warned='' cancelled=''",
        "trap 'warned=yes' USR1",
        "trap 'cancelled=yes' TERM",
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
        _array("launcher", job.launcher),
        _array("command", job.command),
        f"output={_quote(job.output)}",
        f"patience={job.patience}",
    ]
    if not slurm:
        lines.append(f"warn_after={job.seconds - job.warning}")
    if job.sweep:
        index = "SLURM_ARRAY_TASK_ID" if slurm else "PBS_ARRAY_INDEX"
        values = (setting.partition("=")[2] for setting in job.sweep)
        lines += [
            "",
            _array("settings", job.sweep),
            _array("folders", [f"{task}-{_slug(value)}" for task, value in enumerate(values)]),
            f"task=${{{index}:?is not set, but this script is a job array}}",
            'command+=(--set="${settings[task]}")',
            "output+=/${folders[task]}",
        ]
    ending = [_WAIT, _REQUEUE] if slurm else [_PBS_CLOCK, _WAIT]
    return "\n".join([*lines, _START, *ending, _END])
