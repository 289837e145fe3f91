"""Prepares a job, fits it to memory and to a scheduler, and lets it stop and resume.

A job is one execution of a parameter file. Before anything is solved:
- `memory` finds the memory that the ranks have, and a lower bound on what a problem needs.
- `job` builds and checks the problem, and uses `memory` to refuse one that cannot fit.
- `batch` writes a Slurm or PBS script, which asks for the memory that `job` estimates and sends
    SIGUSR1 shortly before the time limit.

While the job runs:
- `interruption` catches that signal and SIGTERM, and decides when to save and when to stop.
- `saved_work` holds the solvers' unfinished work, and writes it to the results folder when
    `interruption` says so. The next job reads it back.
"""
