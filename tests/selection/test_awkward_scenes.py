import numpy as np
import pytest

import dbs
from dbs.statistics.regression import rebuilt_share
from tests.support import braced, make_cube, pixels, write_envi, write_geotiff

METHODS = ["thbscur", "max-info"]


def reasons(selection):
    return {entry["band"]: entry["reason"] for entry in selection.excluded}


def test_bands_are_dropped_first_and_the_fill_changes_nothing(tmp_path, cube):
    selections = []
    for dtype, fill in [
        ("int16", -32768),
        ("int16", 0),
        ("float32", np.nan),
        ("float32", -3.4028235e38),
    ]:
        filled = cube.astype(dtype)
        filled[:, :, 10:13] = filled[:4] = filled[:, -5:] = fill
        filled[6:, :, 20] = fill
        path = write_geotiff(tmp_path / "a.tif", filled, nodata=float(filled[0, 0, 0]))
        selections.append(dbs.select_bands(dbs.open_scene(path, tile=8), 6))
    assert all(selection == selections[0] for selection in selections)
    assert reasons(selections[0]) == dict.fromkeys([11, 12, 13], "no valid pixel") | {
        21: "mostly nodata"
    }
    assert selections[0].spectrum["mean"][0] == pytest.approx(cube[4:, :-5, 0].mean(), rel=1e-5)


def test_a_constant_band_with_holes_masks_nothing(cube):
    holed = cube.astype("float32")
    holed[:, :, 0] = 1
    holed[:10, :, 0] = np.nan
    found = dbs.select_bands(holed, 4)
    assert found.spectrum["mean"][1] == pytest.approx(cube[:, :, 1].mean(), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_flagged_copied_and_interpolated_bands_are_never_favoured(tmp_path, pines, method, dtype):
    cube = pines[:70, :70].astype("float64")
    cube[:, :, 30] = cube[:, :, 29]
    cube[:, :, 50] = (cube[:, :, 49] + cube[:, :, 51]) / 2
    for step in range(1, 6):
        cube[:, :, 120 + step] = cube[:, :, 120] + (cube[:, :, 126] - cube[:, :, 120]) * step / 6
    stored = (cube.round() if dtype == "uint16" else cube).astype(dtype)
    path = write_envi(tmp_path / "a", stored, extra=f"bbl = {braced([0.0] + [1.0] * 199)}")
    selection = dbs.select_bands(dbs.open_scene(path), 30, method=method)
    computed = dict.fromkeys([51, 122, 123, 124, 125, 126], "computed from other bands")
    assert reasons(selection) == {1: "flagged bad in the source", 31: "copy of band 30"} | computed


@pytest.mark.parametrize("method", METHODS)
def test_each_band_uses_its_own_scale_and_offset(tmp_path, cube, random, method):
    scales, offsets = (
        random.uniform(0.1, 5, 24) * random.choice([1, -1], 24),
        random.uniform(-900, 900, 24),
    )
    path = write_geotiff(
        tmp_path / "a.tif", (cube - offsets) / scales, scales=scales, offsets=offsets
    )
    assert (
        dbs.select_bands(dbs.open_scene(path), 6, method=method).bands
        == dbs.select_bands(cube, 6, method=method).bands
    )


def test_parts_of_a_scaled_scene_are_in_stored_units(tmp_path, cube):
    scales, offsets = np.linspace(0.5, 2, 24), np.linspace(0, 300, 24)
    parts = dbs.decompose(
        dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, scales=scales, offsets=offsets))
    )
    plain = dbs.decompose(cube * scales + offsets)
    np.testing.assert_allclose(
        pixels(parts.low_rank) * scales + offsets, pixels(plain.low_rank), rtol=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", ["diagonal", "corner", "one line", "one column", "few pixels"])
@pytest.mark.slow_but_first
def test_odd_shapes_get_a_sound_selection(pines, method, shape):
    y, x = np.mgrid[:145, :145]
    cube = {
        "diagonal": np.where((abs(y - x) < 16)[:, :, None], pines, np.nan),
        "corner": np.where(((y < 20) & (x > 120))[:, :, None], pines, np.nan),
        "one line": pines[70:71],
        "one column": pines[:, 70:71],
        "few pixels": pines[::15, ::15],
    }[shape]
    covariance = np.cov(pines.reshape(-1, 200).T)

    def rebuilt(name):
        chosen = np.array(
            dbs.select_bands(cube, 10, method=name, tol=0.03 if name == "thbscur" else None).indices
        )
        return np.average(rebuilt_share(covariance, chosen), weights=np.diag(covariance))

    assert rebuilt(method) > rebuilt("uniform") - 0.01


def test_two_pixels_are_enough():
    assert dbs.select_bands(make_cube(1, 2), 3).k == 3


@pytest.mark.parametrize("method", [*METHODS, "uniform"])
def test_exclude_and_keep(run, geotiff, method):
    options = [
        "--exclude",
        "1-6",
        "--exclude",
        "2000-2500nm",
        "--keep",
        "7,8,9",
        "--method",
        method,
    ]
    saved = run("select", geotiff, "-k", 5, "--json", *options).json()
    assert (saved["k"], saved["bands"][:3]) == (5, [7, 8, 9])
    assert [entry["band"] for entry in saved["excluded"]] == [1, 2, 3, 4, 5, 6, 20, 21, 22, 23, 24]
    assert max(saved["bands"]) < 20


def test_a_kept_band_need_not_be_usable(cube):
    cube[:, :, 4] = 0
    assert dbs.select_bands(cube, 1, keep=5).bands == [5]
    selection = dbs.select_bands(cube, 4, keep=5)
    assert (5 in selection.bands, selection.k, selection.excluded) == (True, 4, [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-k", 2, "--keep", "1-3"], "3 bands to keep"),
        (["-k", 2, "--keep", "3", "--exclude", "1-5"], "both"),
        (["-k", 20, "--exclude", "1-5"], "19 usable"),
        (["-k", 2, "--exclude", "1-24"], "none is left"),
    ],
)
def test_impossible_requests_are_refused(run, geotiff, options, cause):
    assert cause in run("select", geotiff, *options).refusal()


def test_a_finer_gain_does_not_make_bands_look_computed(tmp_path, pines):
    scales = 1 / np.repeat([300, 600, 1200], [20, 10, 10])
    path = write_geotiff(tmp_path / "a.tif", pines[:48, :60, ::5], scales=scales)
    assert dbs.select_bands(dbs.open_scene(path), 2, method="uniform").excluded == []
