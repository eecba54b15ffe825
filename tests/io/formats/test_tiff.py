"""Pixel-interleaved TIFFs are read without GDAL's own read, and must agree with it."""

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

import dbs
from dbs.io.formats import tiff_blocks
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from tests.support import CRS, TRANSFORM, write_geotiff

TILED = {"tiled": True, "blockxsize": 32, "blockysize": 16}


def assert_agrees_with_gdal(path):
    with rasterio.open(path) as dataset:
        expected = dataset.read()
    for tile in (None, 7, 32):
        scene = dbs.open_scene(path, tile=tile)
        assert np.array_equal(scene.values, expected)
        taken = Scene.of(scene).take(np.array([0, 2]))
        assert np.array_equal(taken.values.compute(), expected[[0, 2]])
    assert np.array_equal(
        dbs.open_scene(path, window=(3, 5, 60, 30)).values, expected[:, 5:35, 3:63]
    )


@pytest.mark.parametrize(
    ("dtype", "layout"),
    [
        ("int16", TILED),
        ("float32", TILED | {"endianness": "big", "bigtiff": "yes"}),
        ("uint8", {"blockysize": 9}),
        ("float64", {"blockysize": 41, "endianness": "big"}),
        ("uint16", TILED | {"nbits": 12}),
        ("float32", {"nbits": 16}),
        ("uint8", {"photometric": "cmyk"}),
    ],
)
def test_layouts(tmp_path, random, monkeypatch, dtype, layout):
    monkeypatch.setattr(tiff_blocks, "_SLAB_BYTES", 1000)
    cube = random.uniform(0, 255, (41, 70, 4)).astype(dtype)
    assert_agrees_with_gdal(write_geotiff(tmp_path / "a.tif", cube, interleave="pixel", **layout))


@pytest.mark.parametrize(
    "layout", [TILED, TILED | {"blockxsize": 80}, {"blockysize": 9, "endianness": "big"}]
)
@pytest.mark.parametrize(
    ("dtype", "codec", "is_ours"),
    [
        ("int16", {"compress": "deflate", "predictor": 2}, True),
        ("uint8", {"compress": "lzw", "predictor": 2}, True),
        ("float32", {"compress": "lzw"}, True),
        ("float64", {"compress": "zstd", "predictor": 2}, True),
        ("float32", {"compress": "deflate", "predictor": 3}, False),
        ("int16", {"compress": "lerc_deflate"}, False),
        ("uint16", {"compress": "deflate", "nbits": 12}, False),
    ],
)
@pytest.mark.slow
def test_compressed_layouts(tmp_path, random, monkeypatch, layout, dtype, codec, is_ours):
    monkeypatch.setattr(tiff_blocks, "_DECODED_BYTES", range(2**30))
    cube = random.uniform(0, 255, (41, 70, 4)).astype(dtype)
    path = write_geotiff(tmp_path / "a.tif", cube, interleave="pixel", **layout, **codec)
    assert bool(reads_of(dbs.open_scene(path).data).source.pixel_blocks) == is_ours
    assert_agrees_with_gdal(path)


def test_a_damaged_compressed_block_is_refused(tmp_path, cube, monkeypatch):
    monkeypatch.setattr(tiff_blocks, "_DECODED_BYTES", range(2**30))
    path = write_geotiff(tmp_path / "a.tif", cube, compress="deflate", **TILED)
    with rasterio.open(path) as dataset, path.open("r+b") as file:
        file.seek(int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1)) + 2)
        file.write(bytes(200))
    with pytest.raises(dbs.InputError, match="cannot be read"):
        dbs.open_scene(path).compute()


def test_blocks_that_were_never_written(tmp_path):
    profile = {"height": 41, "width": 70, "count": 4, "dtype": "int16", "nodata": -5}
    profile |= TILED | {"crs": CRS, "transform": TRANSFORM, "sparse_ok": True}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **profile) as dataset:
        dataset.write(np.ones((4, 16, 32), "int16"), window=Window(32, 16, 32, 16))
    assert_agrees_with_gdal(tmp_path / "a.tif")


def test_a_file_cut_short_after_opening_is_refused(tmp_path, cube):
    path = write_geotiff(tmp_path / "a.tif", cube)
    scene = dbs.open_scene(path)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(dbs.InputError, match="cannot be read"):
        scene.compute()
