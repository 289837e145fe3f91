# shellcheck shell=bash
# Sourced by the launchers. `use_stack [EXTRA]` finds or builds Firedrake, installs what
# setup.cfg asks for, and sets $python to an interpreter that imports this checkout as slspg.

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
root=$(dirname "$scripts")
export SLSPG_CACHE=${SLSPG_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/slspg}
[[ $SLSPG_CACHE == /* ]] || SLSPG_CACHE=$PWD/$SLSPG_CACHE
source "$scripts/stack/routes.sh"

# Prints what identifies this Python's Firedrake, without the seconds that importing it takes.
describe_firedrake() {
    "$1" -c '
import importlib.util, os, sys
sys.path = [folder for folder in sys.path if folder]
origin = importlib.util.find_spec("firedrake").origin
print(sys.prefix, sys.version_info[:2], origin, os.stat(origin).st_mtime)' 2>/dev/null
}

# An installer starts MPI programs of its own, which must not take themselves for ranks of this job.
outside_mpi() (
    for name in $(compgen -e); do
        case $name in
            OMPI_* | OPAL_* | ORTE_* | PRTE_* | PMI_* | PMIX_* | HYDRA_* | SLURM_*) unset "$name" ;;
        esac
    done
    # mpiexec binds a rank to one core, and the build can use them all.
    taskset -pc "0-$(($(getconf _NPROCESSORS_CONF) - 1))" "${BASHPID:-}" >/dev/null 2>&1 || true
    exec "$@" </dev/null >&2
)

# Sets $python, and $identity to a text that changes when its Firedrake does. For a stack of the
# launchers' own, it also sets $route, and $pins to the file of tested versions.
find_python() {
    if [[ -n ${SLSPG_PYTHON:-} ]]; then
        python=$(command -v "$SLSPG_PYTHON") && identity=$(describe_firedrake "$python") && return
        echo "slspg: SLSPG_PYTHON=$SLSPG_PYTHON is not a Python that has Firedrake." \
            "Correct it, or unset it to have Firedrake built." >&2
        exit 2
    fi
    local chosen stack
    chosen=$(choose_route) || exit
    stack=$(stack_folder "$chosen")
    if [[ -z ${SLSPG_STACK:-} && (-n ${VIRTUAL_ENV:-}${CONDA_PREFIX:-} || ! -e $stack/ready) ]]; then
        python=$(command -v python3) && identity=$(describe_firedrake "$python") && return
    fi
    route=$chosen
    [[ -e $stack/ready ]] || outside_mpi bash "$scripts/stack/install.sh" "$route" "$stack"
    python=$stack/venv/bin/python identity=$stack
    pins=$tested_versions
    enter_stack "$route" "$stack"
}

# The part of setup.cfg that lists dependencies, which ends the file.
requirements() { sed -n '/^install_requires/,$p' "$root/setup.cfg"; }

# Conda's Open MPI takes over a second to look for networks, which ranks on one node do not need.
# The choice is marked, since a launcher that inherits it may be a rank of a larger job.
choose_transports() {
    [[ -z ${SLSPG_CHOSE_TRANSPORTS:-} ]] || unset SLSPG_CHOSE_TRANSPORTS OMPI_MCA_pml OMPI_MCA_btl
    [[ $1 == conda && -z ${OMPI_MCA_pml:-}${OMPI_MCA_btl:-}${OMPI_MCA_mtl:-} ]] || return 0
    local is_rank=${PMIX_RANK:-}${PMI_RANK:-}
    if [[ -z $is_rank || ${OMPI_COMM_WORLD_LOCAL_SIZE:-0} == "${OMPI_COMM_WORLD_SIZE:-}" ]]; then
        export SLSPG_CHOSE_TRANSPORTS=1 OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,sm
    fi
}

use_stack() {
    local extra=${1:-} identity route= key packages entry entries pins=/dev/null inherited=
    # A launcher may be started by another one, whose additions must not pass for the user's.
    IFS=: read -ra entries <<<"${PYTHONPATH:-}"
    for entry in ${entries[@]+"${entries[@]}"}; do
        [[ $entry == */slspg-packages-* || $entry == */run_scripts/checkout ]] || inherited+=:$entry
    done
    export PYTHONPATH=${inherited#:}

    find_python
    [[ $python == /* ]] || python=$PWD/$python
    choose_transports "$route"
    [[ -z ${SLSPG_OLDEST:-} ]] || pins=oldest
    key=$({ echo "$identity $extra"; requirements; cat "$pins" 2>/dev/null || echo "$pins"; } | cksum)
    packages=$SLSPG_CACHE/slspg-packages-${key%% *}
    [[ -d $packages ]] ||
        outside_mpi "$python" "$scripts/stack/dependencies.py" "$root/setup.cfg" "$packages" \
            "$extra" "$pins"
    export PYTHONPATH=$scripts/checkout:$packages$inherited

    export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
    export OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-$OMP_NUM_THREADS}
    if ((EUID == 0)); then
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    fi
}
