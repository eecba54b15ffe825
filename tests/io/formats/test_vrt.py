import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import dbs
from tests.support import make_cube, wavelengths, write_geotiff

CUBE, NM = make_cube(6, 5, 4), wavelengths(4)


def write_mosaic(path, names, bands=(1, 2, 3, 4)):
    """Side by side, and without band tags."""
    source = (
        '<SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename><SourceBand>{}'
        '</SourceBand><SrcRect xOff="0" yOff="0" xSize="5" ySize="6"/>'
        '<DstRect xOff="{}" yOff="0" xSize="5" ySize="6"/></SimpleSource>'
    )
    layers = "".join(
        f'<VRTRasterBand dataType="Int16" band="{number}">'
        + "".join(source.format(name, band, 5 * at) for at, name in enumerate(names))
        + "</VRTRasterBand>"
        for number, band in enumerate(bands, 1)
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{5 * len(names)}" rasterYSize="6">{layers}</VRTDataset>'
    )
    return path


@pytest.mark.parametrize("drift", [None, 0, 2])
def test_a_mosaic_has_the_wavelengths_of_the_bands_that_it_takes(tmp_path, drift):
    write_geotiff(tmp_path / "a.tif", CUBE, nm=NM)
    write_geotiff(tmp_path / "b.tif", CUBE, nm=None if drift is None else NM + drift)
    inner = write_mosaic(tmp_path / "inner.vrt", ["a.tif", "b.tif"], (4, 2, 1))
    outer = write_mosaic(tmp_path / "outer.vrt", ["inner.vrt"], (3, 1))
    assert np.array_equal(dbs.open_scene(inner)["wavelength"], NM[[3, 1, 0]])
    assert np.array_equal(dbs.open_scene(outer)["wavelength"], NM[[0, 3]])


def test_sources_that_disagree_give_none(tmp_path):
    for name, nm in (("a.tif", NM), ("b.tif", NM + 500)):
        write_geotiff(tmp_path / name, CUBE, nm=nm)
    with pytest.warns(dbs.DbsWarning, match="differ by 500 nm"):
        scene = dbs.open_scene(write_mosaic(tmp_path / "a.vrt", ["a.tif", "b.tif"]))
    assert "wavelength" not in scene.coords


def test_a_warped_raster(tmp_path):
    with (
        rasterio.open(write_geotiff(tmp_path / "a.tif", CUBE, nm=NM)) as file,
        WarpedVRT(file, crs="EPSG:4326") as warped,
    ):
        rasterio.shutil.copy(warped, tmp_path / "a.vrt", driver="VRT")
    assert np.array_equal(dbs.open_scene(tmp_path / "a.vrt")["wavelength"], NM)


def test_a_mosaic_of_itself_ends(tmp_path):
    assert "wavelength" not in dbs.open_scene(write_mosaic(tmp_path / "a.vrt", ["a.vrt"])).coords
