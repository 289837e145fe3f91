# PETSc must be the version of the petsc4py that Firedrake pins.
FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0

# The build uses -march=native and the system's libraries, so both are part of its name.
stack_folder() {
    local machine
    machine=$({ uname -m; grep -m1 -E '^(flags|Features)' /proc/cpuinfo; grep -E '^(ID|VERSION_ID)=' /etc/os-release; } 2>/dev/null | cksum)
    echo "$SLSPG_CACHE/stack-$FIREDRAKE_VERSION-$PETSC_VERSION-${machine%% *}"
}
