#!/usr/bin/env bash
# Usage: install.sh ROUTE FOLDER. Builds Firedrake into FOLDER, on top of what conda.sh or
# debian.sh provides. Each finished step leaves a stamp, so an interrupted install goes on where
# it stopped.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
source "$here/routes.sh"
route=$1 stack=$2
prefix=$stack/venv
log=$stack/install.log
users_path=$PATH
unset PETSC_ARCH PYTHONPATH

# What Firedrake's build imports, since it is built without isolation.
build_tools=(petsctools firedrake-rtree rtree hatchling)

say() { echo "slspg: $*" >&2; }
pip() { PIP_CONSTRAINT=$tested_versions "$prefix/bin/python" -m pip "$@"; }
# The bindings are glue code, and -O1 halves the time to compile them.
pip_compile() { CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" pip install "$@"; }

step() {
    local name=$1 duration=$2 description=$3
    [[ -e $stack/stamps/$name ]] && return
    say "$description ($duration)"
    set +e
    (set -e; "install_$name") >>"$log" 2>&1 </dev/null
    local status=$?
    set -e
    if ((status)); then
        tail -n 20 "$log" >&2
        say "this step failed: $description. See $log, then run the command again to go on."
        exit 1
    fi
    touch "$stack/stamps/$name"
}

# The first argument is the command that makes another user root.
apt_install() {
    local as_root=()
    ((EUID == 0)) || read -ra as_root <<<"$1"
    local apt=("${as_root[@]}" env PATH="$users_path" DEBIAN_FRONTEND=noninteractive)
    "${apt[@]}" dpkg --configure -a &&
        "${apt[@]}" apt-get update &&
        "${apt[@]}" apt-get install -y --no-install-recommends "${@:2}"
}

install_h5py() {
    # With build isolation, h5py compiles an old mpi4py, which takes over 20 GB.
    CC=mpicc HDF5_MPI=ON \
        pip_compile --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
}

install_firedrake() {
    export CC=mpicc CXX=mpicxx
    pip_compile --no-cache-dir libsupermesh
    pip_compile --no-cache-dir --no-build-isolation "firedrake[check]==$FIREDRAKE_VERSION"
}

if [[ $stack == *[[:space:]]* ]]; then
    say "the stack cannot be built in '$stack'. Set SLSPG_CACHE to a folder with no space in its path."
    exit 2
fi
mkdir -p "$stack/stamps"
# Under mpiexec every rank arrives here: one builds, and the others wait for it.
exec 9>"$stack/lock"
flock 9
[[ -e $stack/ready ]] && exit 0

enter_stack "$route" "$stack"
source "$here/$route.sh"
say "building Firedrake $FIREDRAKE_VERSION in $stack. This happens once, and takes $duration."
ulimit -v 10000000 2>/dev/null || true
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
install_base
step h5py "1 minute" "compiling parallel h5py"
step firedrake "2 minutes" "installing Firedrake"
touch "$stack/ready"
