"""Runs of zeros, which HDF5's Fletcher-32 lets pass, in files with and without a SHA-256."""

import hashlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronspec as ks
from kronspec.parallel.collective import from_root

# The files in both folders never change: every release must open them.
WITHOUT_SHA256 = Path(__file__).with_name("version1")
WITH_SHA256 = Path(__file__).with_name("version1_sha256")
NAMES = ["full", "tucker", "eigenpairs", "series"]
SQUARE = [(0, 1), (0, 3)]


def datasets(file):
    names = []
    file.visit(names.append)
    return [file[name] for name in names if isinstance(file[name], h5py.Dataset)]


def chunks(path, name=""):
    """The range of bytes of each chunk, in the datasets whose path has this name in it."""
    with open(path, "rb") as stream, h5py.File(stream) as file:
        ids = [dataset.id for dataset in datasets(file) if name in dataset.name]
        found = [id.get_chunk_info(k) for id in ids for k in range(id.get_num_chunks())]
    return [slice(chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in found]


def assert_refused(source, spans, folder, comm, reason):
    content = np.frombuffer(source.read_bytes(), np.uint8).copy()
    for span in spans:
        content[span] = 0
    from_root(comm, lambda: (folder / "zeroed.h5").write_bytes(content.tobytes()))
    with pytest.raises(ks.ProblemError, match=f"damaged.*{reason}"):
        ks.load(folder / "zeroed.h5")


def strip_sha256(path):
    with h5py.File(path, "r+") as file:
        for dataset in datasets(file):
            del dataset.attrs["sha256"]


def fields_of(path):
    loaded = ks.load(path)
    return loaded[1] if isinstance(loaded, tuple) else [loaded]


@pytest.mark.parametrize("name", NAMES)
def test_the_samples_with_sha256_open(name):
    old, new = (fields_of(folder / f"{name}.h5") for folder in (WITHOUT_SHA256, WITH_SHA256))
    for u, v in zip(old, new, strict=True):
        assert_array_equal(u.coefficients(), v.coefficients())


@pytest.mark.processes(2)
@pytest.mark.parametrize("name", NAMES)
def test_no_zeroed_chunk_passes_the_sha256(name, shared_path, comm):
    path, loaded = shared_path / "u.h5", ks.load(WITHOUT_SHA256 / f"{name}.h5")
    if isinstance(loaded, tuple):
        ks.save(path, loaded[1], **{"times" if name == "series" else "eigenvalues": loaded[0]})
    else:
        loaded.save(path)
    for source in (path, WITH_SHA256 / f"{name}.h5"):
        for chunk in chunks(source):
            assert_refused(source, [chunk], shared_path, comm, "does not match its checksum")


@pytest.mark.processes(2, 5)
@pytest.mark.parametrize("format", ["full", "tucker"])
def test_the_sha256_is_as_documented_on_any_number_of_processes(format, shared_path):
    u = ks.Field.interpolate(lambda x, y, z: np.exp(x * y + z), degree=(70, 60, 65), format=format)
    ks.save(shared_path / "u.h5", [u, 1j * u], eigenvalues=[1, 2j])
    with open(shared_path / "u.h5", "rb") as stream, h5py.File(stream) as file:
        assert file.attrs["version"] == 1
        for dataset in datasets(file):
            content = dataset[()].astype("<c16" if dataset.dtype.kind == "c" else "<f8").tobytes()
            assert dataset.attrs["sha256"].decode() == hashlib.sha256(content).hexdigest()


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("full", "coefficients"),
        ("tucker", "core"),
        ("tucker", "factor2"),
        ("eigenpairs", "1/coefficients"),
        ("series", "0/coefficients"),
        ("series", "1/coefficients"),
    ],
)
def test_without_sha256_zeros_that_contradict_the_report_are_refused(
    name, array, shared_path, comm
):
    source = WITHOUT_SHA256 / f"{name}.h5"
    assert_refused(source, chunks(source, array), shared_path, comm, "with zeros")


@pytest.mark.processes(2)
@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
def test_without_sha256_an_eigenfunction_that_lost_planes_is_refused(shared_path, comm):
    path = shared_path / "modes.h5"
    values, modes = ks.eigs(-ks.laplacian(2), 2, box=SQUARE, degree=8)
    ks.save(path, modes, eigenvalues=values)
    from_root(comm, lambda: strip_sha256(path))
    assert_allclose([u.norm() for u in fields_of(path)], 1)
    assert_refused(path, chunks(path, "1/coefficients")[4:], shared_path, comm, "field 1 .* zeros")


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
@pytest.mark.parametrize("label", ["times", "eigenvalues"])
def test_without_sha256_true_zeros_open(label, tmp_path):
    L, sizes = -ks.laplacian(2), {"box": SQUARE, "degree": 6}
    states = [
        ks.solve(L, 1, bc={"x": ks.Neumann(0), "y": ks.Dirichlet(0)}, **sizes),
        ks.solve(L, 0, **sizes),
        ks.solve(L, 0, format="tucker", **sizes),
        ks.Field.interpolate(0, format="tucker", **sizes),
        ks.Field.interpolate(1, format="tucker", box=SQUARE, degree=1).diff(0).diff(0),
        *ks.evolve(-L, 0, [0, 1], dt=1, bc=ks.Dirichlet(1), **sizes),
        # This state is on the brink of underflow.
        *ks.evolve(-L, 1, [5e11], dt=1e10, **sizes),
    ]
    assert not states[0].coefficients()[1:].any() and not states[4].coefficients().any()
    ks.save(tmp_path / "u.h5", states, **{label: np.zeros(len(states))})
    strip_sha256(tmp_path / "u.h5")
    for u, v in zip(states, fields_of(tmp_path / "u.h5"), strict=True):
        assert_array_equal(u.coefficients(), v.coefficients())
