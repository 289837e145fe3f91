# shellcheck shell=bash
# The steps of install.sh that take compilers, MPI and PETSc from conda-forge. They need no root.

duration="4 to 6 minutes"
export PETSC_DIR=$prefix HDF5_DIR=$prefix

# Of the lines for one package, the last is for the newest Python.
tested_version() { sed -n "s/^$1==\([^;]*\).*/\1/p" "$tested_versions" | tail -n 1; }

conda_packages=(
    "python=$CONDA_PYTHON_VERSION" "petsc=$PETSC_VERSION=real*" petsc4py
    "openmpi=$CONDA_OPENMPI_VERSION" "mpi4py=$(tested_version mpi4py)"
    "numpy=$(tested_version numpy)" "scipy=$(tested_version scipy)"
    "cython=$(tested_version cython)" "pybind11=$(tested_version pybind11)"
    pkgconfig pkg-config cmake ninja c-compiler cxx-compiler fortran-compiler pip setuptools wheel
)

install_environment() {
    local program
    program=$(conda_program) || { echo "There is no micromamba, mamba or conda on the PATH." && false; }
    rm -rf "$prefix"
    "$program" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        "${conda_packages[@]}"
    pip install --only-binary :all: "${build_tools[@]}"
}

# `mpiexec -n 2 run_scripts/slspg` needs an mpiexec on the PATH. Debian's starts this stack's ranks.
install_launcher() {
    PATH=$users_path command -v mpiexec >/dev/null && return
    command -v dpkg-query >/dev/null && apt_install "sudo -n" openmpi-bin >>"$log" 2>&1 && return
    say "this machine has no mpiexec. Start several ranks with $(dirname "$here")/mpiexec."
}

install_base() {
    step environment "1 minute" "installing PETSc $PETSC_VERSION, Open MPI and compilers from conda-forge"
    install_launcher
}
