#!/bin/bash
#SBATCH --job-name=example
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log

cd "${SLURM_SUBMIT_DIR:-.}" || exit
ranks=${SLURM_NTASKS:-2}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
launcher=(mpiexec)
command=(run_scripts/slspg run run_scripts/cluster/scaling.toml)
output=results/example

# The ranks save their iterate and stop on SIGUSR1, which the launcher passes on to them.
job='' warned=''
stop_ranks() { interrupted=yes; [[ $job ]] && kill -USR1 "$job" 2>/dev/null; }
trap 'warned=yes; stop_ranks' USR1
trap stop_ranks TERM
"${launcher[@]}" -n "$ranks" "${command[@]}" --output="$output" --resume &
job=$!
# A signal ends the wait before the ranks have ended.
interrupted=yes
while [[ $interrupted ]]; do
    interrupted=''
    wait "$job"
    status=$?
done

if [[ $warned ]] && ((status != 0 && status != 2)); then
    if ((${SLURM_RESTART_COUNT:-0} < 20)) && scontrol requeue "$SLURM_JOB_ID"; then
        echo "Out of time. The job is back in the queue, and will resume."
    else
        echo "Out of time. Submit this script again to resume."
    fi
fi
exit "$status"
