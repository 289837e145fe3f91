# shellcheck shell=bash
# The steps of install.sh that take compilers, MPI and libraries from Debian, and compile PETSc.

duration="12 to 20 minutes"
export PETSC_DIR=$stack/petsc HDF5_PKGCONFIG_NAME=hdf5-openmpi

debian_packages=(
    build-essential gfortran pkg-config bison flex ninja-build python3-venv python3-dev
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-ptscotch-dev
    libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev libhwloc-dev
    zlib1g-dev ca-certificates
)

install_system_packages() {
    if ! command -v dpkg-query >/dev/null; then
        say "this machine has neither Debian's packages nor micromamba, mamba or conda on its" \
            "PATH. Install one of those three, which needs no root, or install Firedrake" \
            "(https://www.firedrakeproject.org/install) and activate its environment."
        exit 1
    fi
    local missing=() package
    for package in "${debian_packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing Debian packages (1 minute): ${missing[*]}"
    apt_install sudo "${missing[@]}" >>"$log" 2>&1 && return
    tail -n 5 "$log" >&2
    say "could not install them. Ask an administrator for: apt-get install ${missing[*]}." \
        "Or put micromamba, mamba or conda on the PATH, and the stack is built without root."
    exit 1
}

install_environment() {
    /usr/bin/python3 -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 is needed")'
    /usr/bin/python3 -m venv --clear "$prefix"
    pip install --upgrade pip setuptools wheel
    pip install --only-binary :all: Cython numpy scipy mpi4py pkgconfig pybind11 "${build_tools[@]}"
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
    env -u PETSC_DIR "$prefix/bin/python" ./configure --prefix="$PETSC_DIR" PETSC_ARCH=build \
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

install_base() {
    install_system_packages
    step environment "30 seconds" "making a Python environment"
    step petsc "6 minutes" "compiling PETSc $PETSC_VERSION"
    step petsc4py "2 minutes" "compiling petsc4py"
}
