"""Dirty scenes must give what their masked twins give."""

import json
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import dbs
from dbs.methods.base import method_names
from dbs.statistics.screening import windows
from dbs.statistics.screening.rules import Imputer
from tests.support import make_cube, pixels, shared_data, write_geotiff

SHAPE = 70, 90
Y, X = np.indices(SHAPE)
SLANT = (X < Y // 2) | (X > 55 + Y // 2)
SPECKS = np.random.default_rng(1).random(SHAPE) < 0.002


def clean(dtype="float32"):
    return make_cube(*SHAPE).astype(dtype)


def put(cube, where, value):
    return np.where(where[:, :, None], np.asarray(value).astype(cube.dtype), cube)


def masked(cube, where):
    return put(cube.astype("float32"), where, np.nan)


def select(scene, k=5, **options):
    """The selection, and what the user is told."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", dbs.DbsWarning)
        selection = dbs.select_bands(scene, k, **{"method": "max-info"} | options)
    return selection, [str(each.message) for each in said]


def assert_same_statistics(found, expected, rtol=1e-4):
    for name in ("mean", "deviation", "noise"):
        assert_allclose(found.spectrum[name], expected.spectrum[name], rtol)


def saturated():
    cube = clean("uint16")
    cube[SPECKS, 3:9] = 16383
    return cube


DIRT = {
    "fill": (put(clean() / 1e4, SLANT, -9999), SLANT),
    "zeros": (put(clean("uint16"), SLANT, 0), SLANT),
    "huge": (put(clean(), SLANT, -3.4e38), SLANT),
    "per band": (put(clean(), SLANT, np.linspace(-90, 70, 24)), SLANT),
    "plausible": (put(clean("int16"), SLANT, clean().mean(axis=(0, 1))), SLANT),
    "two kinds": (put(put(clean("int16"), SLANT, -9999), Y == 33, 0), SLANT | (Y == 33)),
    "one column": (put(clean("int16"), X == 41, 0), X == 41),
    "nearly all": (put(clean(), (Y < 45) | (X < 60), 2**31), (Y < 45) | (X < 60)),
    "saturated": (saturated(), SPECKS),
    "white": (put(clean("uint16"), SPECKS, 65535), SPECKS),
    "glint": (np.where(SPECKS[:, :, None], clean() * 9, clean()), SPECKS),
}


@pytest.fixture(params=["whole scene", "few windows"])
def _windows(request, monkeypatch):
    """Few windows show as little of these scenes as the usual ones do of a large scene."""
    if request.param == "few windows":
        monkeypatch.setattr(windows, "_MOST_PIXELS", 1200)
        monkeypatch.setattr(windows, "_SIDE", 20)


@pytest.mark.usefixtures("_windows")
@pytest.mark.parametrize("kind", DIRT)
@pytest.mark.slow_but_first
def test_dirt_counts_as_if_masked_on_any_tiles(kind):
    dirty, where = DIRT[kind]
    expected, silence = select(masked(dirty, where), "auto")
    assert not silence
    for chunks in (SHAPE, (23, 37)):
        found, (warning,) = select(da.from_array(dirty, (*chunks, -1)), "auto")
        assert_same_statistics(found, expected)
        assert found.bands == expected.bands
        assert sum(found.pixels["left_out"].values()) == where.sum()
        assert "screen=False" in warning


@pytest.mark.parametrize("method", method_names())
def test_every_method_is_screened(method):
    dirty = put(put(clean("int16"), SLANT, -9999), SPECKS & ~SLANT, 32767)
    twin = masked(dirty, SLANT | SPECKS)
    assert select(dirty, method=method)[0].bands == select(twin, method=method)[0].bands


@pytest.mark.usefixtures("_windows")
@pytest.mark.parametrize(("fill", "declared"), [(-9999, True), (-9999, False), (0, True)])
def test_nodata_blended_into_an_edge(fill, declared, pines):
    strip = put(pines[:70, :90, ::4].astype("float32"), SLANT, fill)
    shifted = 0.7 * strip[:, 1:] + 0.3 * strip[:, :-1]
    outside, touched = SLANT[:, 1:] & SLANT[:, :-1], SLANT[:, 1:] | SLANT[:, :-1]
    values = da.from_array(put(shifted, outside, fill), (16, 16, -1))
    dirty = xr.DataArray(
        values, dims=("y", "x", "band"), attrs={"nodata": fill} if declared else {}
    )
    found, (warning,) = select(dirty)
    assert_same_statistics(found, select(masked(shifted, touched))[0], 0.01)
    assert found.pixels["left_out"]["blended"] == pytest.approx((touched & ~outside).sum(), abs=5)
    assert "blended" in warning


@pytest.mark.usefixtures("_windows")
@pytest.mark.parametrize("hole", [np.nan, -32768])
@pytest.mark.parametrize("kind", ["scattered", "dead elements"])
def test_holes_cost_no_pixels(kind, hole, random):
    cube = clean()
    shape = cube.shape if kind == "scattered" else (1, *cube.shape[1:])
    found, said = select(np.where(random.random(shape) < 0.05, hole, cube), "auto")
    expected = select(cube, "auto")[0]
    assert (found.k, said) == (expected.k, [])
    assert found.pixels["used"] >= 0.999 * Y.size
    assert found.pixels["mended"] > Y.size / 2
    for name, tolerance in {"mean": 1e-3, "deviation": 3e-3, "noise": 0.12}.items():
        assert_allclose(found.spectrum[name], expected.spectrum[name], tolerance)


def test_a_hole_is_the_regression_on_the_other_bands(cube):
    spectra = cube.reshape(-1, 24).astype(float)
    imputer = Imputer.learnt_from(spectra, np.zeros(spectra.shape, bool))
    holes = np.tile(np.isin(np.arange(24), [4, 5, 17]), (len(spectra), 1))
    design = np.column_stack([spectra[:, ~holes[0]], np.ones(len(spectra))])
    expected = design @ np.linalg.lstsq(design, spectra[:, holes[0]])[0]
    mended = imputer(np.where(holes, np.nan, spectra), holes, np.ones(len(spectra), bool), None)
    seen = spectra[:, holes[0]]
    assert_allclose(mended[:, holes[0]], expected.clip(seen.min(0), seen.max(0)), atol=0.01)


@pytest.mark.parametrize("hole", [np.nan, -9999])
def test_a_band_with_holes_that_the_others_lack_is_passed_over(hole):
    cube = clean() / 1e4
    band = dbs.select_bands(cube, 4).indices[1]
    cube[:, 20:23, band] = hole
    selection = dbs.select_bands(cube, 4)
    assert (band in selection.indices, selection.spectrum["fault"][band]) == (False, "holes")


def test_losing_most_pixels_to_holes_is_announced(random):
    holed = np.where(random.random((*SHAPE, 24)) < 0.05, np.nan, clean())
    (warning,) = select(holed, screen=False)[1]
    assert "that lack bands" in warning


@given(st.integers(0, 2**32), st.sampled_from([-9999, 0, 65535, 1e20]), st.floats(0, 0.9))
def test_random_dirt_moves_no_statistic_by_a_hundredth(seed, fill, share):
    random, cube = np.random.default_rng(seed), clean()
    field = ndimage.gaussian_filter(random.normal(size=SHAPE), 9)
    outside, specks = field < np.quantile(field, share), random.random(SHAPE) < 0.003
    dirty = put(np.where(specks[:, :, None], cube * random.uniform(8, 50), cube), outside, fill)
    dirty[random.random(cube.shape) < random.choice([0, 0.02])] = np.nan
    found, kept = select(dirty, method="uniform")[0], cube[~(outside | specks)].astype(float)
    assert_allclose(found.spectrum["mean"], kept.mean(axis=0), 0.01)
    assert_allclose(found.spectrum["deviation"], kept.std(axis=0), 0.01)


@pytest.mark.usefixtures("_windows")
def test_land_in_a_scene_of_sea_stays(pines, random):
    scene = random.normal(pines.min(axis=(0, 1))[::8], 8, (100, 100, 25))
    scene[60:77, 10:28] = pines[:17, :18, ::8]
    selection, said = select(scene)
    assert (selection.pixels["used"], said) == (10_000, [])


@pytest.mark.parametrize("name", ["HYDICE-urban", "abu-airport-1", "abu-beach-2", "sandiego_plane"])
def test_real_targets_stay(name):
    cube = scipy.io.loadmat(shared_data(f"targets/{name}.mat"))["data"]
    assert dbs.select_bands(cube, 5, method="uniform").pixels["left_out"] == {}


@pytest.mark.parametrize("kind", ["upsampled", "tiled", "painted", "coarse"])
def test_real_pixels_may_repeat(kind, cube):
    scene = {
        "upsampled": cube.repeat(5, 0).repeat(5, 1),
        "tiled": np.tile(cube[:9, :9], (12, 12, 1)),
        "painted": cube[:1, :24:8].repeat(20, 0).repeat(20, 1),
        "coarse": cube[:, :, ::6] // 300,
    }[kind]
    assert select(scene, 2)[0].pixels["left_out"] == {}


def test_the_command_warns_once_counts_and_keeps_the_values(run, tmp_path):
    dirty = put(put(clean("int16"), SLANT, -9999), SPECKS & ~SLANT, 32767)
    path, out = write_geotiff(tmp_path / "a.tif", dirty), tmp_path / "o.zarr"
    outcome = run("select", path, "-k", 4, "--json", "-o", out, "--checkpoint", tmp_path / "c")
    counts = {"fill": SLANT.sum(), "saturated": (SPECKS & ~SLANT).sum()}
    assert dbs.Selection.load(out).pixels["left_out"] == counts
    assert outcome.err.count("warning") == 1
    assert np.array_equal(
        pixels(dbs.open_scene(out)), dirty[:, :, np.array(outcome.json()["bands"]) - 1]
    )
    resumed = run("select", path, "-k", 4, "--json", "--checkpoint", tmp_path / "c").json()
    assert (resumed["pixels"], resumed["bands"]) == tuple(
        map(outcome.json().get, ["pixels", "bands"])
    )

    unscreened = run("select", path, "-k", 1, "--json", "--no-screen", "--method", "uniform")
    assert unscreened.json()["pixels"]["used"] == Y.size
    (tmp_path / "job.toml").write_text(
        'scenes = "a.tif"\nk = 1\nmethod = "uniform"\nscreen = false\n[output]\nfolder = "j"'
    )
    assert run("run", tmp_path / "job.toml").status == 0
    assert json.loads((tmp_path / "j" / "a.json").read_text())["params"]["screen"] is False


def test_b_and_evaluation_leave_the_same_pixels_out():
    dirty, where = DIRT["two kinds"]
    with pytest.warns(dbs.DbsWarning, match="fill"):
        parts = dbs.decompose(dirty)
    assert np.array_equal(np.isnan(parts.low_rank[0]), where)
    with pytest.warns(dbs.DbsWarning, match="fill"):
        results = dbs.evaluate(dirty, 1 + (X > 45), "uniform", 3, classifier="knn", repeats=1)
    assert results.attrs["pixels"] == (~where).sum()


@pytest.mark.parametrize("cause", ["fill", "copies"])
def test_an_absurd_outcome_names_its_likely_cause(cause):
    scene = DIRT["fill"][0] if cause == "fill" else clean()[:, :, np.arange(24) // 4]
    (warning,) = select(scene, "auto", screen=False)[1]
    assert "likely cause is fill" in warning


def test_layers_without_a_wavelength_are_no_bands():
    scene = xr.DataArray(clean(), dims=("y", "x", "band"))
    scene["wavelength"] = "band", [*range(400, 620, 10), np.nan, np.nan]
    assert select(scene)[0].excluded == [{"band": n, "reason": "no wavelength"} for n in (23, 24)]


@pytest.mark.parametrize("cloud", ["haze", "opaque", "bright"])
def test_a_cloud_hardly_moves_the_automatic_k(pines, cloud):
    ground = pines[:100, :100].astype("float32")
    distance = np.hypot(*(np.indices((100, 100)) - 45))[:, :, None]
    cloudy = {
        "haze": ground + 6000 * np.exp(-((distance / 12) ** 2)),
        "opaque": np.where(distance < 10, 0.1 * ground + 2.2 * ground.mean(axis=(0, 1)), ground),
        "bright": np.where(distance < 15, 3 * ground, ground),
    }[cloud]
    assert select(cloudy, "auto")[0].k == pytest.approx(select(ground, "auto")[0].k, rel=0.3)
