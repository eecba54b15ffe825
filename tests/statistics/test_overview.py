import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dbs.execution.executors import LocalExecutor
from dbs.scene.scene import Scene
from dbs.selection.resume import resume_scan
from dbs.statistics.overview import FOR_REPORTS, PIXEL_STATUS, ThumbnailGrid
from dbs.statistics.pooled import Statistics
from dbs.statistics.sampling import draw_blocks
from dbs.statistics.scan import scan_scene
from dbs.storage.checkpoints import RecordFolder
from dbs.storage.location import Location
from tests.support import make_cube


def gather(cube, tile=(-1, -1), sample=None, **options):
    scene = Scene.of(da.from_array(cube, (*tile, -1)))
    return scan_scene(LocalExecutor(), scene, draw_blocks(scene, sample, 0), **options)


def fates_of(overview):
    return np.array(PIXEL_STATUS)[overview.status]


@pytest.fixture
def dirty():
    cube = make_cube(dtype="float32")
    cube[:7, :9, 3] = np.nan  # With tiles of this size, one lacks a band that the others have.
    cube[20:, 20:] = np.nan
    return cube


@pytest.mark.parametrize("tile", [(-1, -1), (7, 9)])
def test_a_small_scene_is_kept_whole_with_each_pixels_fate(dirty, tile):
    overview = gather(dirty, tile, screen=False).overview
    assert_array_equal(overview.values, np.moveaxis(dirty, 2, 0))
    gaps = np.isnan(dirty)
    expected = np.select([gaps.all(axis=2), gaps.any(axis=2)], ["nodata", "incomplete"], "counted")
    assert_array_equal(fates_of(overview), expected)


def test_one_pixel_and_one_dead_line_show_whatever_the_tiles():
    cube = make_cube(700, 330, 8, dtype="float32")
    cube[351, 100], cube[:, 2, 5] = np.nan, 0
    whole, tiled = (gather(cube, tile, screen=False).overview for tile in [(-1, -1), (233, 101)])
    assert_array_equal(whole.values, tiled.values)
    assert_array_equal(whole.status, tiled.status)
    assert np.argwhere(fates_of(whole) == "nodata").tolist() == [[150, 45]]
    assert (whole.image(6) == 0).mean(axis=0).round().tolist() == [1] + [0] * 79


@pytest.mark.parametrize("shape", [(1, 10**7), (10**5, 600), (10**5, 10**5), (3, 2)])
@pytest.mark.parametrize("bytes_per_pixel", [6, 800, 80_000])
def test_its_size_is_bounded(shape, bytes_per_pixel):
    assert (
        0
        < np.prod(ThumbnailGrid.of(shape, bytes_per_pixel).cells) * bytes_per_pixel
        <= FOR_REPORTS.most_bytes
    )


def test_blocks_outside_a_sample_are_marked():
    found = gather(make_cube(280, 280, 6), (70, 70), sample=0.25)
    is_read = np.zeros((280, 280), bool)
    for block in found.blocks:
        is_read[block.slices()] = True
    assert not is_read.all()
    assert_array_equal(fates_of(found.overview) != "unread", is_read)
    assert np.isfinite(found.overview.image(1)).mean() == pytest.approx(is_read.mean(), abs=0.02)


def test_a_band_that_is_mostly_nodata_keeps_its_image():
    cube = make_cube(dtype="float32")
    cube[5:, :, 2] = np.nan
    found = gather(cube)
    assert found.excluded == {3: "mostly nodata"}
    assert_array_equal(found.overview.image(3), cube[..., 2])
    assert set(fates_of(found.overview).flat) == {"counted"}


def test_it_survives_a_checkpoint(dirty, tmp_path):
    arguments = LocalExecutor(), RecordFolder(Location.of(tmp_path), ""), Scene.of(dirty), None
    first = resume_scan(*arguments, lambda: gather(dirty), False).overview
    again = resume_scan(*arguments, lambda: pytest.fail("scanned again"), False).overview
    np.testing.assert_equal(tuple(again), tuple(first))


def test_a_collection_keeps_only_the_first(cube):
    found = [None, gather(cube), gather(cube + 1)]
    statistics = Statistics.of(found[1].scene.bands, found, {}, [], seed=0)
    assert statistics.overview.values is found[1].overview.values
    assert statistics.overview.scenes == 2
    assert statistics.per_scene[1].overview is None
