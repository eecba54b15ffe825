"""zarr, NetCDF, HDF5, .mat and .npy files that other programs wrote."""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dbs
from dbs.io import opening
from tests.io.saving import SAVERS
from tests.support import CRS, TRANSFORM, grid_of, make_cube, pixels, wavelengths


def save_mat73(path, **variables):
    def fill(group, fields):
        for name, values in fields.items():
            if isinstance(values, dict):
                fill(group.create_group(name), values)
            else:
                group[name] = np.atleast_2d(values).T

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


MAT_SAVERS = [lambda path, **variables: scipy.io.savemat(path, variables), save_mat73]


@pytest.mark.parametrize("kind", SAVERS)
@settings(max_examples=6)
@given(st.permutations(["y", "x", "wavelength"]), st.sampled_from(["int16", "float32"]))
@pytest.mark.slow_but_first
def test_what_xarray_wrote(kind, order, dtype):
    cube = make_cube(7, 9, 5, dtype=dtype)
    coordinates = {
        "wavelength": ("wavelength", [0.4, 0.5, 0.45, 2.1, 2.2], {"units": "micrometers"}),
        "y": TRANSFORM.f + TRANSFORM.e * (np.arange(7) + 0.5),
        "x": TRANSFORM.c + TRANSFORM.a * (np.arange(9) + 0.5),
    }
    array = xr.DataArray(cube, coordinates, ("y", "x", "wavelength"), "rfl", {"scale_factor": 0.5})
    array = array.rio.write_crs(CRS).transpose(*order)
    array.encoding["_FillValue"] = -9999
    with tempfile.TemporaryDirectory() as folder:
        SAVERS[kind](array.to_dataset(), Path(folder) / "a")
        scene = dbs.open_scene(Path(folder) / "a", tile=4)
        assert np.array_equal(pixels(scene), cube)
        reduced = dbs.select_bands(scene, 3, method="uniform").apply(scene)
        assert np.array_equal(pixels(reduced), cube[:, :, ::2])
    assert scene["wavelength"].values.tolist() == [400, 500, 450, 2100, 2200]
    assert (scene.dtype, scene.rio.nodata, scene.attrs["scale_factor"]) == (dtype, -9999, 0.5)
    assert scene.rio.crs == CRS
    assert grid_of(scene).transform.almost_equals(TRANSFORM)


def test_a_bare_zarr_array_with_geozarr_attributes(tmp_path, cube):
    attributes = {"proj:code": CRS, "spatial:transform": list(TRANSFORM)[:6]}
    zarr.create_array(
        tmp_path / "a", data=cube, chunks=(9, 9, 1), attributes=attributes, zarr_format=2
    )
    scene = dbs.open_scene(tmp_path / "a")
    assert np.array_equal(pixels(scene), cube)
    assert (scene.rio.nodata, scene.rio.crs, grid_of(scene).transform) == (None, CRS, TRANSFORM)


@given(st.sampled_from("CF"), st.sampled_from(["<i2", ">u2", "<f8"]), st.integers(0, 2))
def test_npy(order, dtype, band_axis):
    cube = make_cube(7, 9, 5, dtype=dtype)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/a.npy", np.moveaxis(cube, 2, band_axis).copy(order))
        scene = dbs.open_scene(f"{folder}/a.npy", band_axis=band_axis, tile=4)
        assert np.array_equal(pixels(scene), cube)


def test_an_array_that_looks_band_first_is_not_guessed_at(run, tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((24, 9, 9)))
    assert "--band-axis" in run("info", tmp_path / "a.npy").refusal()


@pytest.mark.parametrize("save", MAT_SAVERS)
class TestMatlab:
    def test_picks_the_cube_and_its_wavelengths(self, tmp_path, cube, save):
        stored = np.moveaxis(cube, 2, 0)
        save(
            tmp_path / "a.mat", I=stored, rgb=cube[:, :, :3], wl=wavelengths(24), bbl=np.arange(24)
        )
        with pytest.warns(dbs.DbsWarning, match="nanometres"):
            scene = dbs.open_scene(tmp_path / "a.mat", tile=11)
        assert np.array_equal(pixels(scene), cube)
        assert np.array_equal(scene["wavelength"], wavelengths(24))
        assert scene["good"].values.tolist() == [False] + [True] * 23

    def test_lists_the_candidates(self, run, tmp_path, cube, save):
        save(tmp_path / "a.mat", clean=cube, noisy=cube + 1)
        assert (
            "--variable: clean (30×26×24), noisy (30×26×24)"
            in run("info", tmp_path / "a.mat").refusal()
        )
        assert "no single cube" in run("info", tmp_path / "a.mat", "--variable", "x").refusal()
        assert np.array_equal(
            pixels(dbs.open_scene(tmp_path / "a.mat", variable="noisy")), cube + 1
        )

    def test_folds_a_table_of_bands_by_pixels(self, tmp_path, cube, save):
        save(tmp_path / "a.mat", Y=cube.reshape(-1, 24, order="F").T, nRow=30, nCol=26)
        assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.mat")), cube)

    @pytest.mark.parametrize("is_pixels_first", [False, True])
    def test_a_table_with_h_and_w_runs_row_by_row(self, tmp_path, cube, save, is_pixels_first):
        table = cube.reshape(-1, 24)
        save(tmp_path / "a.mat", Y=table if is_pixels_first else table.T, H=30, W=26)
        assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.mat")), cube)

    def test_looks_into_nested_structs(self, tmp_path, cube, save):
        inner = {"Data": cube.transpose(2, 0, 1)[:, :, None], "info": {"wl": wavelengths(24)}}
        save(tmp_path / "a.mat", hsi={"scene": inner})
        for name in (None, "Data", "hsi/scene/Data", "hsi.scene.Data"):
            with pytest.warns(dbs.DbsWarning, match="nanometres"):
                scene = dbs.open_scene(tmp_path / "a.mat", variable=name, tile=16)
            assert np.array_equal(pixels(scene), cube)
            assert np.array_equal(scene["wavelength"], wavelengths(24))

    def test_a_field_per_band(self, tmp_path, cube, save):
        save(tmp_path / "a.mat", s={f"b{n + 1}": cube[:, :, n] for n in range(24)})
        assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.mat", tile=16)), cube)


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize("at", [0, 2, 3])
def test_spare_axes_are_dropped(tmp_path, cube, kind, at):
    array = xr.DataArray(cube, dims=("y", "x", "band")).expand_dims(time=[0], axis=at)
    array = array.chunk(band=1) if at else array
    SAVERS[kind](array.to_dataset(name="rfl"), tmp_path / "a")
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a", tile=16)), cube)


@pytest.mark.parametrize("order", "CF")
def test_spare_axes_of_a_bare_array(tmp_path, cube, order):
    np.save(tmp_path / "a.npy", cube[None, :, :, None].copy(order))
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.npy")), cube)
    np.save(tmp_path / "a.npy", np.stack([cube, cube]))
    with pytest.raises(dbs.InputError, match="extra axis"):
        dbs.open_scene(tmp_path / "a.npy")


def test_a_geozarr_pyramid(tmp_path, cube):
    root = zarr.open_group(
        tmp_path / "a", mode="w", attributes={"multiscales": {}, "proj:code": CRS}
    )
    for level, step in enumerate((1, 2)):
        grid = {"spatial:transform": [30 * step, 0, 1000, 0, -30 * step, 2000]}
        grid |= {"spatial:dimensions": ["j", "i"], "spatial:registration": "node"}
        values = cube[:29:step, :25:step].transpose(1, 2, 0).copy()
        group = root.create_group(str(level), attributes=grid)
        group.create_array("data", data=values, dimension_names=("i", "k", "j"))
    for name, step in ((None, 1), ("1/data", 2)):
        scene, side = dbs.open_scene(tmp_path / "a", variable=name), 30 * step
        assert np.array_equal(pixels(scene), cube[:29:step, :25:step])
        assert scene.rio.crs == CRS
        assert grid_of(scene).transform[:6] == (side, 0, 1000 - side / 2, 0, -side, 2000 + side / 2)


def test_a_file_that_loads_whole_has_a_limit(tmp_path, cube, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"cube": cube})
    monkeypatch.setattr(opening, "_MEMORY_SHARE_FOR_WHOLE_FILES", 1e-9)
    with pytest.raises(dbs.InputError, match="loaded whole"):
        dbs.open_scene(tmp_path / "a.mat")


@pytest.mark.parametrize("kind", ["npy", "netcdf4", "netcdf3", "mat"])
def test_truncated_containers_are_refused(run, tmp_path, cube, kind):
    path = tmp_path / f"a.{kind}"
    savers = {"npy": np.save, "mat": lambda p, c: scipy.io.savemat(p, {"c": c})}
    if kind in savers:
        savers[kind](path, cube)
    else:
        SAVERS[kind](xr.Dataset({"c": (("y", "x", "band"), cube)}), path)
    path.write_bytes(path.read_bytes()[:-1000])
    assert str(path) in run("select", path, "-k", 2).refusal()


def test_pickles_are_never_loaded(tmp_path, cube):
    np.save(tmp_path / "a.npy", cube.astype(object))
    zarr.create_array(tmp_path / "a.zarr", data=cube, zarr_format=2)
    metadata = tmp_path / "a.zarr" / ".zarray"
    metadata.write_text(
        json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}})
    )
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(dbs.InputError, match="pickles"):
            dbs.open_scene(tmp_path / name).compute()
