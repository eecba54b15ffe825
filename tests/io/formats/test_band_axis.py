"""The band axis is never guessed in silence."""

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import dbs
from dbs.scene.scene import Scene
from tests.io.saving import SAVERS
from tests.support import make_cube, pixels, wavelengths

ORDINARY = [
    *[(145, 145, 200), (30, 26, 24), (2000, 2000, 200), (5000, 1, 200), (20, 1, 200)],
    *[(610, 340, 103), (512, 217, 204), (83, 86, 204), (80, 100, 175), (349, 1905, 144)],
]
DOUBTFUL = [
    *[(200, 64, 64), (200, 145, 145), (40, 48, 60), (24, 30, 26), (224, 512, 614), (200, 64, 48)],
    *[(103, 610, 340), (144, 349, 1905), (1000, 66, 1000), (30, 24, 26), (50, 50, 50)],
]


@pytest.mark.parametrize("shape", ORDINARY)
def test_an_ordinary_bare_array_passes_without_a_word(shape):
    assert len(Scene.of(da.zeros(shape)).bands) == shape[2]


@pytest.mark.parametrize("shape", DOUBTFUL)
def test_a_doubtful_shape_keeps_its_last_axis_with_a_warning(tmp_path, shape):
    with pytest.warns(dbs.DbsWarning, match="another axis"):
        assert len(Scene.of(da.zeros(shape)).bands) == shape[2]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", shape, "u1")
    if shape[0] != shape[1] == shape[2]:  # A square image with its bands first, most likely.
        with pytest.raises(dbs.InputError, match="`band_axis=` 0, 1 or 2"):
            dbs.open_scene(tmp_path / "a.h5")
    else:
        with pytest.warns(dbs.DbsWarning, match="last was taken.*`band_axis=` 0, 1 or 2"):
            assert len(dbs.open_scene(tmp_path / "a.h5")) == shape[2]
    assert dbs.open_scene(tmp_path / "a.h5", band_axis=0).shape == shape


def test_values_at_hand_can_settle_the_doubt(pines):
    assert len(Scene.of(pines[:40, :140]).bands) == 200
    with pytest.warns(dbs.DbsWarning, match="another axis"):
        Scene.of(pines[:48, :60, ::5].transpose(2, 0, 1))


def test_wavelengths_that_fit_two_axes_settle_nothing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cube"], file["wavelength"] = np.zeros((24, 30, 24)), wavelengths(24)
        file["wavelength"].attrs["units"] = "nm"
        file["other/cube"] = np.zeros((24, 24, 2))
    with pytest.warns(dbs.DbsWarning, match="the last was taken"):
        assert dbs.open_scene(tmp_path / "a.h5").shape == (24, 24, 30)
    with pytest.raises(dbs.InputError, match="band_axis="):
        dbs.open_scene(tmp_path / "a.h5", variable="other/cube")


@pytest.mark.parametrize("kind", ["zarr3", "netcdf4", "netcdf3"])
@pytest.mark.parametrize("names", [("number_of_bands", "b", "c"), ("a", "scans", "pixels"), "abc"])
def test_names_settle_it(tmp_path, kind, names):
    cube = make_cube(5, 5, 5)
    dataset = xr.Dataset({"cube": (tuple(names), cube.transpose(2, 0, 1))})
    if names == "abc":
        dataset["wavelength"] = ("a", wavelengths(5), {"units": "nm"})
    SAVERS[kind](dataset, tmp_path / "a")
    for scene in (dbs.open_scene(tmp_path / "a"), Scene.of(dataset).to_dataarray()):
        assert np.array_equal(pixels(scene), cube)


@pytest.mark.parametrize(
    "names", [("frame", "spatial_channel", "spectral_channel"), ("frame", "pos", "detector_row")]
)
def test_wavelengths_outrank_words_in_the_names(tmp_path, names):
    cube = make_cube(5, 5, 5)
    dataset = xr.Dataset(
        {"cube": (names, cube)}, {"wavelength": (names[2], wavelengths(5), {"units": "nm"})}
    )
    SAVERS["netcdf4"](dataset, tmp_path / "a")
    for scene in (dbs.open_scene(tmp_path / "a"), dataset["cube"]):
        assert np.array_equal(pixels(Scene.of(scene).to_dataarray()), cube)


def test_an_unrelated_vector_does_not_turn_a_plain_cube(tmp_path, cube):
    scipy.io.savemat(
        tmp_path / "a.mat", {"a": cube, "good": np.ones(30), "more": {"scale": np.zeros(24)}}
    )
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.mat")), cube)


@pytest.mark.parametrize("beside", ["struct", "table", "layers"])
def test_a_files_own_cube_is_taken_with_a_warning(tmp_path, cube, beside):
    others = {
        "struct": {"meta": {"raw": cube + 1}},
        "table": {"X": cube.reshape(-1, 24), "rows": 30, "cols": 26, "H": np.nan},
        "layers": {f"gt{n}": cube[:, :, 0] for n in range(30)},
    }
    scipy.io.savemat(tmp_path / "a.mat", {"a": cube} | others[beside])
    with pytest.warns(dbs.DbsWarning, match="and a was taken"):
        assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.mat")), cube)
