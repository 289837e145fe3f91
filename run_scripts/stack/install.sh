#!/usr/bin/env bash
# Builds PETSc and Firedrake into the folder given as the only argument.
# Each finished step leaves a stamp, so an interrupted install goes on where it stopped.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
source "$here/versions.sh"
stack=$1
venv=$stack/venv
log=$stack/install.log
export PETSC_DIR=$stack/petsc
unset PETSC_ARCH PYTHONPATH

debian_packages=(
    build-essential gfortran pkg-config bison flex ninja-build python3-venv python3-dev
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-ptscotch-dev
    libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev libhwloc-dev
    zlib1g-dev ca-certificates
)

say() { echo "slspg: $*" >&2; }
pip() { "$venv/bin/python" -m pip "$@"; }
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

install_system_packages() {
    local missing=() package as_root=()
    if ! command -v dpkg-query >/dev/null; then
        say "the installer needs Debian or Ubuntu. Elsewhere, install Firedrake" \
            "(https://www.firedrakeproject.org/install) and activate its environment."
        exit 1
    fi
    for package in "${debian_packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing Debian packages (1 minute): ${missing[*]}"
    ((EUID == 0)) || as_root=(sudo)
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive)
    {
        "${apt[@]}" dpkg --configure -a &&
            "${apt[@]}" apt-get update &&
            "${apt[@]}" apt-get install -y --no-install-recommends "${missing[@]}"
    } >>"$log" 2>&1 || {
        tail -n 5 "$log" >&2
        say "could not install them. Ask an administrator for: apt-get install ${missing[*]}"
        exit 1
    }
}

install_environment() {
    /usr/bin/python3 -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 is needed")'
    /usr/bin/python3 -m venv --clear "$venv"
    pip install --upgrade pip setuptools wheel
    pip install --only-binary :all: Cython numpy scipy mpi4py pkgconfig pybind11 petsctools \
        firedrake-rtree rtree hatchling
}

install_petsc() {
    local build=$stack/build system_include hdf5_include hdf5_lib
    rm -rf "$build" "$PETSC_DIR"
    mkdir -p "$build"
    cd "$build"
    pip download --no-deps --no-build-isolation --no-binary petsc "petsc==$PETSC_VERSION"
    tar xf petsc-*.tar.gz --strip-components=1
    system_include=$(echo '#include <dmumps_c.h>' | cc -M -x c - | grep -o '[^ ]*/dmumps_c.h')
    system_include=$(dirname "$system_include")
    hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | awk '{print substr($1, 3)}')
    hdf5_lib=$(pkg-config --libs-only-L hdf5-openmpi | awk '{print $1}')
    env -u PETSC_DIR "$venv/bin/python" ./configure --prefix="$PETSC_DIR" PETSC_ARCH=build \
        --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 --with-fortran-bindings=0 \
        --with-debugging=0 --with-c2html=0 --with-x=0 --with-shared-libraries=1 \
        --with-strict-petscerrorcode --with-zlib COPTFLAGS="-O2 -march=native" \
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi \
        --with-hdf5-include="$hdf5_include" --with-hdf5-lib="$hdf5_lib -lhdf5_hl -lhdf5" \
        --with-ptscotch-include="$system_include/scotch" \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch -lscotcherr" \
        --with-mumps-include="$system_include" \
        --with-mumps-lib="-ldmumps_ptscotch -lsmumps_ptscotch -lcmumps_ptscotch -lzmumps_ptscotch -lmumps_common_ptscotch -lpord_ptscotch" \
        --with-suitesparse-include="$system_include/suitesparse" \
        --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
    make PETSC_DIR="$build" PETSC_ARCH=build all
    make PETSC_DIR="$build" PETSC_ARCH=build install
    cd "$stack"
    rm -rf "$build"
}

# Wheels that pip built earlier may be linked to another PETSc or MPI, hence --no-cache-dir.
install_petsc4py() {
    pip_compile --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION"
}

install_h5py() {
    # With build isolation, h5py compiles an old mpi4py, which takes over 20 GB.
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip_compile --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
}

install_firedrake() {
    export CC=mpicc CXX=mpicxx
    pip_compile --no-cache-dir libsupermesh
    pip_compile --no-cache-dir --no-build-isolation "firedrake[check]==$FIREDRAKE_VERSION"
}

if [[ $stack == *[[:space:]]* ]]; then
    say "PETSc cannot be built in '$stack'. Set SLSPG_CACHE to a folder with no space in its path."
    exit 2
fi
mkdir -p "$stack/stamps"
# Under mpiexec every rank arrives here: one builds, and the others wait for it.
exec 9>"$stack/lock"
flock 9
[[ -e $stack/ready ]] && exit 0

say "building Firedrake $FIREDRAKE_VERSION in $stack. This happens once, and takes 12 to 20 minutes."
install_system_packages
ulimit -v 10000000 2>/dev/null || true
export PATH=$venv/bin:$PATH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
step environment "30 seconds" "making a Python environment"
step petsc "6 minutes" "compiling PETSc $PETSC_VERSION"
step petsc4py "2 minutes" "compiling petsc4py"
step h5py "1 minute" "compiling parallel h5py"
step firedrake "2 minutes" "installing Firedrake"
touch "$stack/ready"
