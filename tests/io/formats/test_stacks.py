"""A page or a file per band, and alpha bands."""

import json

import fsspec
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp

import dbs
from tests.support import CRS, TRANSFORM, braced, make_cube, pixels, write_envi, write_geotiff

CUBE = make_cube(bands=12)


def write_pages(path, images, **profile):
    for number, image in enumerate(images):
        more = {"APPEND_SUBDATASET": "YES"} if number else {}
        write_geotiff(path, np.atleast_3d(image), nm=[400 + 10 * number], **more, **profile)
    return path


def write_bands(folder, name, numbers=range(1, 13), **profile):
    folder.mkdir(exist_ok=True, parents=True)
    for position, number in enumerate(numbers):
        write_geotiff(folder / name.format(number), CUBE[:, :, [position]], **profile)
    return folder


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_page_per_band(tmp_path, is_remote):
    path = write_pages(tmp_path / "a.tif", np.moveaxis(CUBE, 2, 0), compress="lzw", nodata=-1)
    if is_remote:
        fsspec.filesystem("memory").pipe("/pages/a.tif", path.read_bytes())
    scene = dbs.open_scene("memory://pages/a.tif" if is_remote else path, tile=16)
    assert np.array_equal(pixels(scene), CUBE)
    assert scene["wavelength"].values.tolist() == list(range(400, 520, 10))
    assert (scene.rio.nodata, scene.rio.transform()) == (-1, TRANSFORM)
    selection = dbs.select_bands(scene, 3, method="uniform")
    assert np.array_equal(pixels(selection.apply(scene)), CUBE[:, :, selection.indices])


def test_a_thumbnail_page_is_no_band(tmp_path):
    path = write_pages(tmp_path / "a.tif", [CUBE[:8, :8, :3], *np.moveaxis(CUBE, 2, 0)])
    with pytest.warns(dbs.DbsWarning, match="13 pages, and only the 12"):
        assert np.array_equal(pixels(dbs.open_scene(path)), CUBE)


def test_pages_of_cubes_are_not_dropped_in_silence(tmp_path):
    with pytest.warns(dbs.DbsWarning, match="only the first"):
        scene = dbs.open_scene(write_pages(tmp_path / "a.tif", [CUBE, CUBE + 1]))
    assert np.array_equal(pixels(scene), CUBE)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("EO1H2002_B{}_L1T.TIF", range(1, 13)),
        ("cloud_study_{}.tif", range(12)),
        ("T33_{}.tif", [*(f"B{n}" for n in range(1, 9)), "B8A", "B9_vapour", "B10", "B11_swir"]),
    ],
)
def test_a_file_per_band_among_other_files(tmp_path, name, numbers):
    folder = write_bands(tmp_path / "scene" / "data", name, numbers, nodata=-1)
    write_geotiff(folder / name.format("QA"), CUBE[:, :, :1].astype("uint8"))
    write_geotiff(folder / "rgb.tif", CUBE[:, :, :3])
    write_geotiff(folder / f"{name.format(numbers[0])}.ovr", CUBE[::2, ::2, :1])
    (folder / "MTL.txt").write_text("notes")
    scene = dbs.open_scene(folder.parent, tile=16)
    assert np.array_equal(pixels(scene), CUBE)
    assert (scene.rio.nodata, scene.rio.transform()) == (-1, TRANSFORM)
    assert "wavelength" not in scene.coords
    selection = dbs.select_bands(scene, 3, method="uniform")
    assert np.array_equal(pixels(selection.apply(scene)), CUBE[:, :, selection.indices])


def test_the_names_of_files_give_wavelengths(tmp_path):
    centres = np.arange(12) * 20 + 902.5
    scene = dbs.open_scene(write_bands(tmp_path, "leaf_{}nm.tif", centres))
    assert np.array_equal(pixels(scene), CUBE)
    assert np.array_equal(scene["wavelength"], centres)


def test_a_missing_band_and_a_stray_file_are_announced(tmp_path):
    write_geotiff(write_bands(tmp_path, "B{}.tif", [1, 2, 3, 5, 6]) / "pan.tif", CUBE[:, :, :1])
    with pytest.warns(dbs.DbsWarning) as said:
        assert len(dbs.open_scene(tmp_path)) == 5
    assert "no file for band 4" in str(said[0].message)
    assert "pan.tif" in str(said[1].message)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: write_geotiff(f / "may_B3.tif", CUBE[1:, :, :1]), "different sizes"),
        (lambda f: write_geotiff(f / "may_B3.tif", CUBE[:, :, :1], nodata=0), "different nodata"),
        (
            lambda f: write_geotiff(f / "may_B3.tif", CUBE[:, :, :1], transform=Affine.scale(2)),
            "different grids",
        ),
        (lambda f: (f / "may_B3.tif").write_bytes(b""), "may_B3.tif is empty"),
        (lambda f: write_bands(f, "june_B{}.tif"), "2 scenes"),
        (lambda f: write_geotiff(f / "cube.tif", CUBE), "2 scenes"),
    ],
)
def test_files_that_are_not_one_scene_are_refused(run, tmp_path, change, cause):
    change(write_bands(tmp_path, "may_B{}.tif"))
    assert cause in run("info", tmp_path).refusal()


def test_a_folder_with_one_cube(tmp_path):
    write_envi(tmp_path / "line_img", CUBE)
    write_envi(tmp_path / "line_obs", CUBE[:, :, :10])
    write_envi(tmp_path / "height", CUBE[:, :, :1])
    assert np.array_equal(pixels(dbs.open_scene(tmp_path)), CUBE)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_stac_item_with_an_asset_per_band(tmp_path, is_remote):
    assets = {
        f"k{n}": {
            "href": f"./data/{n}.tif",
            "bands": [{"eo:center_wavelength": 0.4 + n / 100}],
            "raster:scale": n,
        }
        for n in range(12, 0, -1)
    }
    assets["thumbnail"] = {"href": "a.png"}
    write_bands(tmp_path / "data", "{}.tif", crs=CRS)
    (tmp_path / "item.json").write_text(json.dumps({"assets": assets}))
    if is_remote:
        fsspec.filesystem("memory").put(str(tmp_path), "/stac", recursive=True)
    top = "memory://stac" if is_remote else tmp_path
    for path in (f"{top}/item.json", top):
        scene = dbs.open_scene(path)
        assert np.array_equal(pixels(scene), CUBE)
        assert scene["wavelength"].values.tolist() == list(range(410, 530, 10))
        assert scene["scale"].values.tolist() == list(range(1, 13))


@pytest.mark.parametrize(("count", "kind"), [(3, "marked"), (12, "marked"), (12, "named")])
def test_alpha_masks_and_is_never_chosen(tmp_path, count, kind):
    valid = CUBE[:, :, 0] > np.quantile(CUBE[:, :, 0], 0.3)
    values = np.dstack([CUBE[:, :, :count], valid * 255]).astype("uint16")
    flags, centres = [0] + [1] * count, list(range(500, 500 + 10 * count, 10))
    if kind == "named":
        names = braced([*(f"{nm} nm" for nm in centres), "Alpha"])
        extra = f"band names = {names}\nbbl = {braced(flags)}"
        scene = dbs.open_scene(write_envi(tmp_path / "a.img", values, extra=extra))
    else:
        with rasterio.open(write_geotiff(tmp_path / "a.tif", values), "r+") as dataset:
            dataset.colorinterp = [*dataset.colorinterp[:-1], ColorInterp.alpha]
            dataset.update_tags(1, bbl=0)
        scene = dbs.open_scene(tmp_path / "a.tif", wavelengths=centres)
    assert np.array_equal(scene["valid"], valid)
    assert np.array_equal(scene["wavelength"], [*centres, np.nan], equal_nan=True)
    assert scene["good"].values.tolist() == [False, *[True] * (count - 1), False]
    assert count + 1 not in dbs.select_bands(scene, 2, method="uniform").bands
