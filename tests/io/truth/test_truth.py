"""Ground truth in each form that people have it."""

import json
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.warp import transform, transform_geom

import dbs
from dbs.errors import InputError
from dbs.execution.executors import LocalExecutor
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import LABELS, VALUES, TruthMissesError
from dbs.io.truth.targets import read_targets, resample
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid
from dbs.scene.place import Place
from dbs.scene.scene import Scene

GRID = Grid(CRS.from_epsg(32633), Affine(10, 0, 500_000, 0, -10, 5_000_000))
SHAPE = 12, 16
BANDS = BandTable.numbered(4, wavelength=[500, 600, 700, 900])


def scene_of(tile=5, mask=None):
    mask = None if mask is None else da.from_array(mask, tile)
    return Scene(da.zeros((4, *SHAPE), chunks=(4, tile, tile)), BANDS, Place(GRID), mask=mask)


def draw(truth, kind=LABELS, column=None, scene=None, most=1000, **options):
    scene = scene or scene_of()
    return draw_truth(LocalExecutor(), scene, truth, kind, column, most, 0, **options)


def image_of(samples):
    image = np.full(SHAPE, "", object)
    image[*samples.places.T] = np.array(samples.names)[samples.answers]
    return image


def write_raster(path, values, left=500_000, **options):
    count, height, width = values.shape
    place = Affine(10, 0, left, 0, -10, 5_000_000)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, GRID.crs, place, values.dtype, **options
    ) as file:
        file.write(values)
    return path


def polygon(*corners):
    ring = [(500_000 + 10 * x, 5_000_000 - 10 * y) for x, y in (*corners, corners[0])]
    return {"type": "Polygon", "coordinates": [ring]}


FIELDS = polygon((1, 1), (9.2, 1), (2, 8.1)), polygon((10, 4), (20, 4), (20, 11), (10, 11))


def collection(shapes=FIELDS):
    features = [
        {
            "type": "Feature",
            "geometry": transform_geom(GRID.crs, "EPSG:4326", shape),
            "properties": {"crop": crop, "code": code},
        }
        for shape, crop, code in zip(shapes, ("rye", "oat"), (0, 10), strict=False)
    ]
    return {"type": "FeatureCollection", "features": features}


def test_label_arrays_keep_numeric_order_and_skip_the_mask():
    labels = np.resize([0, 2, 10], SHAPE)
    samples = draw(labels, scene=scene_of(mask=np.indices(SHAPE)[0] > 3))
    assert samples.names == ["2", "10"]
    assert samples.places.tolist() == [p for p in np.argwhere(labels).tolist() if p[0] > 3]


def test_arrays_of_names():
    labels = np.resize(np.array(["b", None, "a", ""], object), SHAPE)
    assert (image_of(draw(labels)) == np.resize(["b", "", "a", ""], SHAPE)).all()


@pytest.mark.parametrize("nodata", [None, -1])
def test_zero_is_a_value_and_beyond_the_raster_is_none(tmp_path, nodata):
    values = np.zeros((2, 3, 3), np.int16)
    values[0, 0, 0] = -1
    samples = draw(write_raster(tmp_path / "v.tif", values, 500_020, nodata=nodata), VALUES)
    assert samples.places.tolist() == [[r, c] for r in range(3) for c in range(2, 5)]
    np.testing.assert_equal(samples.answers[0], [np.nan if nodata else -1, 0])


def test_several_value_arrays():
    values = np.random.default_rng(0).random((*SHAPE, 2))
    for truth in values, [values[..., 0], values[..., 1]]:
        np.testing.assert_equal(draw(truth, VALUES).answers, values.reshape(-1, 2))


def test_truth_elsewhere_names_both_extents(tmp_path):
    raster = write_raster(tmp_path / "l.tif", np.ones((1, 3, 3), np.uint8), 600_000)
    for truth in raster, pd.DataFrame({"x": [600_000], "y": [0], "class": ["a"]}):
        with pytest.raises(TruthMissesError, match=r"x 600000 .* scene x 500000"):
            draw(truth)
    with pytest.raises(TruthMissesError, match="EPSG:4326"):
        draw(pd.DataFrame({"lon": [500_000], "lat": [5e6], "class": ["a"]}))
    with pytest.raises(TruthMissesError, match="not georeferenced"):
        draw(collection(), column="crop", scene=replace(scene_of(), place=Place()))


@pytest.mark.parametrize("suffix", [None, "geojson", "gpkg", "shp"])
def test_polygons_cover_what_gdal_burns(tmp_path, suffix):
    truth = collection()
    if suffix:
        raw = pytest.importorskip("pyogrio.raw")
        about, _, shapes, fields = raw.read(json.dumps(truth).encode())
        truth = str(tmp_path / f"fields.{suffix}")
        raw.write(truth, shapes, fields, about["fields"], crs=about["crs"], geometry_type="Polygon")
    burnt = rasterize(zip(FIELDS, (1, 2), strict=True), SHAPE, transform=GRID.transform)
    samples = draw(truth, column="crop")
    assert (image_of(samples) == np.array(["", "rye", "oat"])[burnt]).all()
    assert len(set(zip(samples.groups, samples.answers, strict=True))) == 2
    assert draw(truth, column="code").names == ["0", "10"]
    assert draw(truth, VALUES).names == ["code"]
    with pytest.raises(InputError, match="crop, code"):
        draw(truth)


def test_a_plot_smaller_than_a_pixel_counts():
    plot = polygon((3.1, 2.1), (3.3, 2.1), (3.3, 2.3))
    assert draw(collection([plot]), column="crop").places.tolist() == [[2, 3]]


def test_a_sliver_of_a_larger_feature_adds_nothing():
    field, sliver = (
        polygon((0, 0), (2, 0), (2, 1), (0, 1)),
        polygon((3.1, 2.1), (3.3, 2.1), (3.3, 2.3)),
    )
    both = {"type": "MultiPolygon", "coordinates": [field["coordinates"], sliver["coordinates"]]}
    assert sorted(draw(collection([both]), column="crop").places.tolist()) == [[0, 0], [0, 1]]


@pytest.mark.parametrize("form", ["zipped shapefile", 0, -1])
def test_zipped_shapefiles_and_geopackages_without_a_crs(tmp_path, form):
    on_map = collection() | {"crs": {"type": "name", "properties": {"name": "EPSG:32633"}}}
    for feature, shape in zip(on_map["features"], FIELDS, strict=True):
        feature["geometry"] = shape
    (tmp_path / "a.geojson").write_text(json.dumps(on_map))
    about, _, shapes, columns = pyogrio.raw.read(tmp_path / "a.geojson")
    path = tmp_path / ("b.shp" if isinstance(form, str) else "b.gpkg")
    pyogrio.raw.write(
        str(path), shapes, columns, about["fields"], geometry_type="Polygon", crs=about["crs"]
    )
    if path.suffix == ".shp":
        with zipfile.ZipFile(path := tmp_path / "c.zip", "w") as archive:
            for file in tmp_path.glob("b.*"):
                archive.write(file, file.name)
    else:
        with closing(sqlite3.connect(path)) as file, file:
            for table in ("gpkg_contents", "gpkg_geometry_columns"):
                file.execute(f"UPDATE {table} SET srs_id = {form}")
    found, expected = (image_of(draw(truth, column="crop")) for truth in (path, collection()))
    assert np.array_equal(found, expected)


def test_a_target_from_overlapping_detectors_has_no_gap():
    listed, centres = np.r_[400:1101:10, 851:2000:10, 2300:2400:10], np.array([905.0, 1055, 2100])
    np.testing.assert_allclose(resample(listed, 2.0 * listed, centres, None), [1810, 2110, np.nan])


@pytest.mark.parametrize(("truth", "column"), [(collection(), "code"), (np.ones(SHAPE), None)])
def test_the_draw_is_the_same_for_any_tiling(truth, column):
    draws = [draw(truth, VALUES, column, scene_of(tile), most=20) for tile in (3, 16)]
    assert len(draws[0].places) == 20
    np.testing.assert_equal(*map(tuple, draws))


@pytest.mark.parametrize("headings", ["X;Y", "lon;lat", "col;row"])
def test_coordinates_from_a_spreadsheet(tmp_path, headings):
    x, y = [500_035.0, 500_036.0, 500_005.0], [4_999_975.0, 4_999_975.0, 4_999_895.0]
    if headings != "X;Y":
        degrees = transform(GRID.crs, "EPSG:4326", x, y)
        x, y = degrees if "lon" in headings else ([3, 3, 0], [2, 2, 10])
    rows = [f"{a};{b};{n}".replace(".", ",") for a, b, n in zip(x, y, (0, 1.5, 2.5), strict=True)]
    (tmp_path / "p.csv").write_text("\n".join([f"{headings};N", *rows]), "utf-8-sig")
    samples = draw(tmp_path / "p.csv", VALUES)
    assert samples.places.tolist() == [[2, 3], [2, 3], [10, 0]]
    assert samples.answers[:, 0].tolist() == [0, 1.5, 2.5]
    assert samples.groups.tolist() == [0, 0, 1]


def test_truth_of_a_table_of_spectra(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("kind,fat,500,600,700\n0,1.5,1,2,3\n,0,2,3,5\n1,,4,4,1\n")
    scene = Scene.of(dbs.open_scene(path))
    for truth, column in ("kind", None), (path, "kind"), ([0, None, 1], None):
        samples = draw(truth, LABELS, column, scene)
        assert (samples.places[:, 0].tolist(), samples.names) == ([0, 2], ["0", "1"])
    assert draw("fat,kind", VALUES, scene=scene).answers.shape == (3, 2)
    with pytest.raises(InputError, match="did you mean 'fat'"):
        draw("fatt", VALUES, scene=scene)
    with pytest.raises(InputError, match="2 rows"):
        draw([1, 2], scene=scene)


@pytest.mark.parametrize(
    "text", ["Wavelength (um),a,b\n0.4,0,1\n0.8,4,1\n", "name,400,600,800\na,0,2,4\nb,1,1,1\n"]
)
def test_targets_in_columns_or_rows(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    names, spectra = read_targets(tmp_path / "t.csv", BANDS, None)
    assert names == ["a", "b"]
    np.testing.assert_allclose(spectra, [[1, 2, 3, np.nan], [1, 1, 1, np.nan]])


def test_a_library_is_seen_through_the_bands_response(tmp_path):
    nm = np.arange(400, 1001)
    np.array([nm, (nm - 600) ** 2], "<f4").tofile(tmp_path / "l.sli")
    (tmp_path / "l.hdr").write_text(
        "ENVI\nsamples = 601\nlines = 2\nbands = 1\ndata type = 4\ninterleave = bsq\n"
        "byte order = 0\nfile type = ENVI Spectral Library\nspectra names = {ramp, bowl}\n"
        f"wavelength units = nm\nwavelength = {{{', '.join(map(str, nm))}}}\n"
    )
    names, spectra = read_targets(tmp_path / "l.sli", replace(BANDS, fwhm=np.full(4, 30)), "bowl")
    assert names == ["bowl"]
    assert spectra[0, 1] == pytest.approx((30 / 2.3548) ** 2, rel=0.01)


def test_targets_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="3 values"):
        read_targets([1, 2, 3], BANDS, None)
    with pytest.raises(InputError, match="65 targets"):
        read_targets(np.ones((65, 4)), BANDS, None)
    with pytest.raises(TruthMissesError, match="2000 to 2100 nm"):
        read_targets(pd.DataFrame({"nm": [2000, 2100], "a": [1, 2]}), BANDS, None)


def test_a_target_in_some_of_the_bands_is_interpolated_but_not_across_gaps():
    bands = BandTable.numbered(30, wavelength=np.arange(400, 700, 10), fwhm=np.full(30, 10))
    nm = np.array([400, 420, 440, 650, 670, 690])
    (spectrum,) = read_targets(pd.DataFrame({"nm": nm, "a": nm}), bands, None)[1]
    is_gap = (bands.wavelength > 440) & (bands.wavelength < 650)
    np.testing.assert_allclose(spectrum, np.where(is_gap, np.nan, bands.wavelength))
