import gzip

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import io, sparse

import slspg
from slspg import AccuracyWarning, InputError
from slspg.parameters import matrix_formats
from slspg.parameters.matrix_files import read_matrix, read_vector

GENERAL = "coordinate real general\n2 2 3\n1 1 1.5\n2 1 -2\n2 2 4\n"


@pytest.fixture
def read(tmp_path):
    def reading(content):
        path = tmp_path / "A"
        text = isinstance(content, str)
        path.write_bytes(f"%%MatrixMarket matrix {content}".encode() if text else content)
        matrix = read_matrix(str(path), "system.matrix[0].file", MPI.COMM_SELF)
        return matrix.entries.toarray().tolist()

    return reading


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (GENERAL, [[1.5, 0], [-2, 4]]),
        ("coordinate integer symmetric\n2 2 2\n1 1 3\n2 1 -1", [[3, -1], [-1, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 5\n", [[0, -5], [5, 0]]),
        ("coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        ("coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 2 0\n", [[1, 2], [2, 0]]),
        ("coordinate real general\n1 2 2\n1 1 1\n1 1 2\n", [[3, 0]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
        ("array real general\n2 2\n1\n2\n3\n4\n", [[1, 3], [2, 4]]),
        ("array integer symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n7\n", [[0, -7], [7, 0]]),
        ("Array REAL General\n% é\n\n 2  1 \n\n\t+1.5D+02 \n% between\n.5e-1\n\n", [[150], [0.05]]),
    ],
)
def test_matrix_market(read, content, expected):
    assert read(content) == expected


def test_matrix_market_as_people_save_it(read):
    text = f"%%MatrixMarket matrix {GENERAL}".replace("\n", "\r\n")
    for data in (text.encode("utf-16"), text.encode("utf-8-sig"), gzip.compress(text.encode())):
        assert read(data) == [[1.5, 0], [-2, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GENERAL.replace("1.5", "1,5"), "line 3: .*decimal point"),
        (GENERAL.replace("-2", "-2 1"), "line 4"),
        (GENERAL.replace("1.5", "nan"), "finite"),
        (GENERAL.replace("1.5", "1e999"), "finite"),
        (GENERAL.replace("2 1 -2", "3 1 -2"), "out of bounds"),
        (GENERAL[:-6], "cut off"),
        (GENERAL.replace("2 2 3", "2 2 99999999999"), "cut off"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "both triangles"),
        ("coordinate complex general\n1 1 1\n1 1 1 2\n", "complex"),
        ("array real general\n", "size"),
        (b"1 2\n3 4\n", "neither"),
        (b"", "empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=rf"system.matrix\[0\].file: cannot read .*{cause}"):
        read(content)


def test_files_that_petsc_wrote(read, tmp_path):
    entries = np.array([[1.5, 0, 2], [0, -3, 0]])
    csr, comm = sparse.csr_array(entries), PETSc.COMM_SELF
    objects = {
        "sparse": PETSc.Mat().createAIJ((2, 3), csr=(csr.indptr, csr.indices, csr.data), comm=comm),
        "dense": PETSc.Mat().createDense((2, 3), array=np.asfortranarray(entries), comm=comm),
        "vector": PETSc.Vec().createWithArray(entries[0].copy(), comm=comm),
    }
    for name, item in objects.items():
        viewer = PETSc.Viewer().createBinary(str(tmp_path / name), "w", comm=comm)
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
        item.view(viewer)
        viewer.destroy()
    for name in ("sparse", "dense"):
        assert read((tmp_path / name).read_bytes()) == entries.tolist()
        with pytest.raises(InputError, match="cut off"):
            read((tmp_path / name).read_bytes()[:-3])
        with pytest.raises(InputError, match="2 × 3 matrix, not a vector"):
            read_vector(str(tmp_path / name), "key", MPI.COMM_SELF)
    vector = read_vector(str(tmp_path / "vector"), "key", MPI.COMM_SELF)
    assert vector.entries.toarray().tolist() == [[1.5], [0], [2]]


def test_petsc_files_with_wide_indices(read):
    header = np.array([1211216, 2, 2, 2, 1, 1, 1, 0], ">i8")
    assert read(header.tobytes() + np.array([5, 6], ">f8").tobytes()) == [[0, 5], [6, 0]]


# Blocks of 2 × 2 on and beside the diagonal.
SYMMETRIC = np.kron([[9.0, 1, 0], [1, 9, 2], [0, 2, 9]], [[2, 1], [1, 3]])


def petsc_matrix(entries, kind, block=1, comm=PETSc.COMM_SELF):
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(entries.shape, bsize=block)
    matrix.setType(kind)
    matrix.setUp()
    for row in range(*matrix.getOwnershipRange()):
        for column in np.flatnonzero(entries[row]):
            if kind != "sbaij" or column // block >= row // block:
                matrix[row, column] = entries[row, column]
    matrix.assemble()
    return matrix


def saved(path, *objects):
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=PETSc.COMM_SELF)
    for item in objects:
        item.view(viewer)
    viewer.destroy()
    return path.read_bytes()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("block", [1, 2])
def test_half_of_a_symmetric_matrix_gives_a_warning(read, tmp_path, block, scale):
    half = saved(tmp_path / "half", petsc_matrix(scale * SYMMETRIC, "sbaij", block))
    with pytest.warns(AccuracyWarning, match=r"matrix\[0\].file: .*upper triangular.*SBAIJ"):
        assert np.array_equal(np.triu(read(half)), np.triu(scale * SYMMETRIC))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "entries",
    [
        SYMMETRIC,
        np.diag([1.0, 2, 3]),
        np.kron(np.eye(2), [[1.0, 2], [3, 4]]),
        np.triu(SYMMETRIC)[:4],
        np.triu(SYMMETRIC) + 1e-30 * np.tril(SYMMETRIC, -1),
        np.triu(np.ones((4, 4)), -1),
    ],
    ids=["symmetric", "diagonal", "block diagonal", "wide", "lopsided", "Hessenberg"],
)
def test_whole_matrices_give_no_warning(read, tmp_path, entries):
    assert read(saved(tmp_path / "whole", petsc_matrix(entries, "aij"))) == entries.tolist()


def test_further_objects_give_a_warning(read, tmp_path):
    matrix = petsc_matrix(SYMMETRIC, "aij")
    further = {
        "a matrix": petsc_matrix(2 * SYMMETRIC, "aij"),
        "a vector": matrix.createVecRight(),
        "an index set": PETSc.IS().createGeneral([2, 0], comm=PETSc.COMM_SELF),
    }
    for name, item in further.items():
        with pytest.warns(AccuracyWarning, match=f"holds {name} after .* only the first"):
            assert read(saved(tmp_path / "two", matrix, item)) == SYMMETRIC.tolist()


@pytest.mark.parametrize("kind", [">c16", ">f4"])
def test_petsc_files_of_other_numbers_are_refused(read, kind):
    with pytest.raises(InputError, match="double precision"):
        read(np.array([1211214, 2], ">i4").tobytes() + np.array([5, 6], kind).tobytes())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize("comm", [PETSc.COMM_SELF, PETSc.COMM_WORLD], ids=["self", "world"])
def test_a_symmetric_mat_in_memory_is_taken_whole(block, comm):
    matrix, load = petsc_matrix(SYMMETRIC, "sbaij", block, comm), np.arange(6.0)
    laws = {"k": slspg.law("normal")}
    system = slspg.from_matrices(matrix, load, laws=laws, outputs=matrix)
    rows = sparse.vstack(system.comm.allgather(system.matrix[0].assemble()))
    columns = sparse.hstack(system.comm.allgather(system.outputs[0].assemble()))
    assert rows.toarray().tolist() == columns.toarray().tolist() == SYMMETRIC.tolist()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["general", "symmetric", "dense", "utf-16", "petsc", "petsc.gz"])
def test_each_rank_gets_only_a_share_of_a_file(shared_tmp_path, monkeypatch, kind):
    monkeypatch.setattr(matrix_formats, "_BYTES_AT_A_TIME", 1001)
    comm, path = MPI.COMM_WORLD, shared_tmp_path / "A.mtx"
    half = sparse.random_array((40, 40), density=0.2, rng=0).toarray()
    whole = half + half.T
    if comm.rank == 0 and kind.startswith("petsc"):
        data = saved(path, petsc_matrix(whole, "aij"))
        path.write_bytes(gzip.compress(data) if kind.endswith("gz") else data)
    elif comm.rank == 0:
        symmetry = "symmetric" if kind in ("symmetric", "dense") else "general"
        io.mmwrite(path, whole if kind == "dense" else sparse.coo_array(whole), symmetry=symmetry)
        if kind == "utf-16":
            path.write_bytes(path.read_text().replace("\n", "\r\n").encode(kind))
    matrix = read_matrix(str(path), "key", comm)
    assert matrix.entries.nnz < 1.2 * np.count_nonzero(whole) / comm.size
    wanted = np.random.default_rng(0).permutation(40)[comm.rank :: comm.size]
    assert matrix.rows(wanted).toarray().tolist() == whole[wanted].tolist()


@pytest.mark.parallel(2)
def test_a_late_fault_is_raised_on_every_rank_with_its_line(shared_tmp_path, monkeypatch):
    monkeypatch.setattr(matrix_formats, "_BYTES_AT_A_TIME", 500)
    path, lines = shared_tmp_path / "b.mtx", ["1.5"] * 300 + ["1,5"]
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("\n".join(["%%MatrixMarket matrix array real general", "301 1", *lines]))
    with pytest.raises(InputError, match="line 303"):
        read_vector(str(path), "key", MPI.COMM_WORLD)
