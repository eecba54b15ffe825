import pytest
from affine import Affine
from rasterio.crs import CRS

import dbs
from tests.support import ROTATED, TRANSFORM, grid_of, write_geotiff


@pytest.mark.parametrize("transform", [TRANSFORM, ROTATED])
@pytest.mark.parametrize("rows", [slice(None), slice(3, 4), slice(5, 20, 2), slice(20, 5, -1)])
def test_pixel_centres_stay_in_place_under_slicing(tmp_path, cube, transform, rows):
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, transform=transform))
    grid = grid_of(scene.isel(y=rows, x=slice(4, None)))
    assert grid.crs == CRS.from_epsg(32633)
    for new, old in enumerate(range(30)[rows]):
        assert grid.transform * (0.5, new + 0.5) == pytest.approx(
            transform * (4.5, old + 0.5), abs=1e-6
        )


def test_an_untouched_transform_is_kept_to_the_bit(tmp_path, cube):
    transform = Affine(0.1 / 3, 0, 13.123456789, 0, -0.1 / 7, 52.987654321)
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, transform=transform))
    assert grid_of(scene).transform == transform


def test_uneven_rows_have_no_transform(geotiff):
    assert grid_of(dbs.open_scene(geotiff).isel(y=[0, 1, 5])).transform is None
