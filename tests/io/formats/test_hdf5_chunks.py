"""Chunks that are inflated outside h5py must be what h5py would give."""

from itertools import permutations

import h5py
import numpy as np
import pytest

from dbs.io.formats import hdf5_chunks

GZIP = {"compression": "gzip"}


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(hdf5_chunks, "_LEAST_CHUNK_BYTES", 1)


def assert_agrees_with_h5py(dataset):
    for axes in permutations(range(3)):
        expected = dataset[...].transpose(axes)
        for bands in (np.arange(2, 9), np.array([0, 2, 8])):
            window = hdf5_chunks.read_chunks(dataset, axes, bands, range(1, 9), range(5, 9))
            assert window.dtype.isnative
            assert np.array_equal(window, expected[bands, 1:9, 5:9])


@pytest.mark.parametrize(
    ("dtype", "filters", "is_ours"),
    [
        ("<i2", GZIP | {"shuffle": True}, True),
        (">f4", GZIP | {"shuffle": True}, True),
        ("u1", GZIP, True),
        ("<i2", GZIP | {"fletcher32": True}, False),
        ("<i2", GZIP | {"scaleoffset": 0}, False),
        ("<f8", {"compression": "lzf"}, False),
    ],
)
def test_filters(tmp_path, random, monkeypatch, dtype, filters, is_ours):
    values = random.uniform(0, 255, (9, 10, 11)).astype(dtype)
    if is_ours:
        monkeypatch.setattr(hdf5_chunks, "read_window", None)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        assert_agrees_with_h5py(file.create_dataset("a", data=values, chunks=(4, 3, 5), **filters))


def test_chunks_that_are_absent_or_skipped_their_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", (9, 9, 9), "i2", chunks=(3, 9, 9), fillvalue=-7, **GZIP)
        dataset[:3] = 1
        assert_agrees_with_h5py(dataset)
        dataset[6:] = 2
        raw = np.arange(243, dtype="i2").tobytes()
        dataset.id.write_direct_chunk((3, 0, 0), raw, filter_mask=1)
    with h5py.File(tmp_path / "a.h5") as file:
        assert_agrees_with_h5py(file["a"])
