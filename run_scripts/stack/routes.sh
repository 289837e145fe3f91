# shellcheck shell=bash
# The two routes to a stack, conda and debian: which is taken, what it installs, where it lies.

# PETSc must be the version of the petsc4py that Firedrake pins.
FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0
CONDA_PYTHON_VERSION=3.12
CONDA_OPENMPI_VERSION=5.0

tested_versions=$(dirname "${BASH_SOURCE[0]}")/tested-versions.txt

conda_program() { type -P micromamba || type -P mamba || type -P conda; }

# Debian's route compiles with -march=native against the system's libraries, so both are part of
# its name. The packages of conda-forge run on any processor of one architecture.
stack_folder() {
    local machine
    if [[ $1 == conda ]]; then
        echo "$SLSPG_CACHE/conda-$FIREDRAKE_VERSION-$PETSC_VERSION-$(uname -m)"
        return
    fi
    machine=$({ uname -m; grep -m1 -E '^(flags|Features)' /proc/cpuinfo; grep -E '^(ID|VERSION_ID)=' /etc/os-release; } 2>/dev/null | cksum)
    echo "$SLSPG_CACHE/stack-$FIREDRAKE_VERSION-$PETSC_VERSION-${machine%% *}"
}

# Prints the route that SLSPG_STACK names, or one that is built already, or else the fastest to build.
choose_route() {
    local route
    case ${SLSPG_STACK:-} in
        conda | debian) echo "$SLSPG_STACK" && return ;;
        ?*) echo "slspg: SLSPG_STACK=$SLSPG_STACK is neither conda nor debian." >&2 && return 2 ;;
    esac
    for route in conda debian; do
        [[ -e $(stack_folder $route)/ready ]] && echo $route && return
    done
    if conda_program >/dev/null; then echo conda; else echo debian; fi
}

# Puts the programs of a route's stack first on the PATH.
enter_stack() {
    export PATH=$2/venv/bin:$PATH
    # petsc4py knows where its PETSc is, and Firedrake refuses to start if these name another.
    unset PETSC_DIR PETSC_ARCH
    # PyOP2 does not recognise conda's compilers by their long names, and would link without -shared.
    [[ $1 != conda ]] || export OMPI_CC=gcc OMPI_CXX=g++
}
