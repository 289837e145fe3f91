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
# In an array, one task's SLURM_JOB_ID stands for all the tasks.
this=$SLURM_JOB_ID
[[ $SLURM_ARRAY_JOB_ID ]] && this=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
warned='' cancelled=''
trap 'warned=yes' USR1
trap 'cancelled=yes' TERM
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
launcher=(mpiexec)
command=(run_scripts/slspg run run_scripts/cluster/scaling.toml)
output=results/example
patience=240

# Each save of new work makes a file of a new name.
saved() { printf '%s\n' "$output"/unmerged-*.h5 "$output"/partial-[0-9]*.npz; }
before=$(saved)

# The ranks save their work and stop on SIGUSR1, which the launcher passes on to them.
"${launcher[@]}" -n "$ranks" "${command[@]}" --output="$output" --resume &
job=$!
deadline='' ended=''
while kill -0 "$job" 2>/dev/null; do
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
        echo "Out of time, with nothing new saved. Submit the job again with more time or ranks."
    elif ((${SLURM_RESTART_COUNT:-0} < 20)) && scontrol requeue "$this"; then
        echo "Out of time. The job is back in the queue, and will resume."
    else
        echo "Out of time. Submit this script again to resume."
    fi
fi
exit "$status"
