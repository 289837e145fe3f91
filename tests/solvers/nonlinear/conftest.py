import pytest
from mpi4py import MPI


@pytest.fixture
def case(shared_tmp_path):
    """Writes a parameter file, in which a and b are uniform on [−1, 1] unless it says otherwise."""

    def write(text, names="ab"):
        law = '[variables.{}]\ndistribution = "uniform"\nlower = -1\nupper = 1\n'
        MPI.COMM_WORLD.barrier()
        if MPI.COMM_WORLD.rank == 0:
            (shared_tmp_path / "case.toml").write_text(text + "".join(map(law.format, names)))
        MPI.COMM_WORLD.barrier()
        return shared_tmp_path / "case.toml"

    return write
