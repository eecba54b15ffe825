"""Bands matched between scenes, and one selection for many."""

import re

import numpy as np
import pytest
import xarray as xr

import dbs
from dbs import DbsWarning, InputError
from dbs.execution.executors import LocalExecutor
from dbs.guides.guide import Guide
from dbs.scene.bands import BandTable
from dbs.scene.matching import NO_MATCH, match_bands
from dbs.scene.scene import Scene
from dbs.selection.collection import misfits
from dbs.selection.options import Options
from dbs.selection.pipeline import fit_scenes
from dbs.selection.summary import rebuilding
from tests.support import make_cube

CUBE, NM = make_cube(dtype="float32"), 400.0 + 10 * np.arange(24)


def scene(cube=CUBE, nm=NM, **columns):
    coordinates = {name: ("band", values) for name, values in columns.items()}
    coordinates |= {} if nm is None else {"wavelength": ("band", nm, {"units": "nm"})}
    return xr.DataArray(cube, coordinates, ("y", "x", "band"))


def part(bands, drift=0.0):
    return scene(CUBE[:, :, bands], NM[bands] + drift)


def select(scenes, k=4, method="uniform", **options):
    return dbs.select_bands(scenes, k, method=method, **options)


def matches(wanted, actual):
    tables = (BandTable.numbered(len(nm), wavelength=nm) for nm in (wanted, actual))
    return match_bands(*tables).tolist()


def select_as_a_job(given, **options):
    scenes, failed = Scene.each_of(given), {}
    options = Options.of(scenes, on_bad_scene=failed.__setitem__, **options)
    return fit_scenes(LocalExecutor(), scenes, "max-info", {}, options).select(3), failed


def test_overlapping_detectors_keep_their_own_bands():
    nm = np.r_[400:500:10, 470.5:600:10]
    assert matches(nm, np.r_[380, 390, nm + 0.4]) == list(range(2, len(nm) + 2))


def test_a_repeated_wavelength_matches_in_turn():
    nm = np.r_[400:500:10, 480:600:10]
    assert matches(nm, np.delete(nm, 3)) == [0, 1, 2, NO_MATCH, *range(3, len(nm) - 1)]


def test_spacing_is_local_and_a_hole_is_no_spacing():
    actual = np.r_[400:700:3, 700:1000:20, 1200, 1400:1600:20]
    found = [matches([nm], actual)[0] for nm in (398, 399, 809, 811, 989, 991, 1150, 1205)]
    assert found == [NO_MATCH, 0, 105, 106, 114, NO_MATCH, NO_MATCH, 115]


def test_a_scene_reduced_from_another_sensor_says_what_it_holds(tmp_path):
    selection, nm = select(scene(), keep=4), np.arange(701.0, 380, -4)
    other = scene(make_cube(bands=len(nm)), nm)
    nearest = np.abs(nm[:, None] - selection.wavelengths_nm).argmin(axis=0)
    reduced = selection.apply(other)
    assert np.array_equal(reduced.transpose(*other.dims), other[:, :, nearest])
    assert np.array_equal(selection.subset(other), other[:, :, nearest])
    dbs.write_scene(reduced, tmp_path / "out.tif")
    loaded = dbs.Selection.load(tmp_path / "out.tif")
    assert loaded.bands == sorted(nearest + 1)
    assert loaded.wavelengths_nm == nm[np.sort(nearest)].tolist()
    assert loaded.params["keep"] == [nearest[0] + 1]
    assert loaded.params["matched_from"]["bands"] == selection.bands
    assert f"4 of {len(nm)} bands" in loaded._repr_html_()


def test_each_chosen_band_needs_a_match_of_its_own():
    selection = select(scene())
    with pytest.raises(InputError, match=r"no match for band 10 \(490 nm\)"):
        selection.apply(part(NM != 490))
    with pytest.raises(InputError, match=r"nearest to bands 10 \(490 nm\), 16 \(550 nm\)"):
        selection.apply(scene(CUBE[:, :, :3], [400.0, 520, 640]))


def test_a_distant_match_is_warned_of():
    with pytest.warns(DbsWarning, match=r"chosen band 13 \(520 nm\) than its band 3 \(500 nm\)"):
        select(scene(), 1).apply(part(slice(0, None, 5)))


def test_a_band_flagged_bad_is_named():
    selection, flagged = select(scene()), scene(good=NM != 490)
    for cut in (selection.apply, selection.subset):
        with pytest.warns(DbsWarning, match=r"band 10 \(490 nm\), which the scene flags"):
            cut(flagged)


def test_checks_and_evaluations_match_bands_too():
    backwards, selection = part(slice(None, None, -1)), select(scene())
    good = dbs.check(scene(), exclude="3-24").apply(backwards)
    assert good["wavelength"].values.tolist() == [400, 410]
    chosen = dbs.evaluate(backwards, None, {"mine": selection}, k=4)["chosen"].sel(selector="mine")
    assert chosen["band"][chosen.values[0]].values.tolist() == [3, 9, 15, 21]


@pytest.mark.parametrize("method", ["max-info", "thbscur"])
def test_order_and_extra_bands_change_nothing(method, tmp_path):
    usual = part(slice(22))
    expected = select([usual] * 3, method=method)
    scenes = [part(slice(None, None, -1), 0.7), usual, usual]
    found = select(scenes, method=method, checkpoint=tmp_path)
    assert (found.bands, found.spectrum) == (expected.bands, expected.spectrum)
    assert np.array_equal(found.apply(scenes[0]), found.apply(usual))


def test_a_band_that_one_scene_lacks_is_left_out_for_all():
    scenes = [part(slice(2, None)), scene(), scene(good=NM != 450)]
    reasons = {each["band"]: each["reason"] for each in select(scenes).excluded}
    assert reasons == {1: "not in scene 1", 2: "not in scene 1", 6: "flagged bad in the source"}
    with pytest.raises(InputError, match="Band 2 cannot be kept, as it is not in scene 1"):
        select(scenes, keep=2)


def test_a_first_scene_without_wavelengths_joins_no_others_by_position():
    scenes = [scene(CUBE[:, :, :20], None), part(slice(20)), part(slice(4, None))]
    selection = select(scenes)
    assert np.array_equal(selection.apply(scenes[1]), selection.apply(scenes[2]))


@pytest.mark.parametrize("nm", [None, [460.0, 550, 620]])
def test_a_preview_does_not_fit(nm):
    scenes = [scene(CUBE[:, :, :3], nm), scene()]
    assert list(misfits(Scene.each_of(scenes))) == [0]
    with pytest.raises(InputError, match=r"bands of scene 1 .* It has 3 bands"):
        select(scenes)
    selection, failed = select_as_a_job(scenes)
    assert list(failed) == [0]
    assert selection.spectrum == select(scene(), 3, "max-info").spectrum


def test_a_corrupt_truth_fails_its_scene_alone(tmp_path):
    (tmp_path / "truth.tif").write_bytes(b"no raster")
    truths = [None, tmp_path / "truth.tif", CUBE[:, :, 7]]
    scenes = [CUBE[:, :, :3], CUBE * 2, CUBE]
    selection, failed = select_as_a_job(scenes, guide=Guide("values", truths))
    assert sorted(failed) == [0, 1]
    assert "truth.tif" in str(failed[1])
    assert 8 in selection.bands
    assert selection.pixels["used"] == CUBE[:, :, 0].size


def dated(steps):
    dates = np.datetime64("2024-05-01", "ns") + np.arange(len(steps)) * np.timedelta64(1, "D")
    return xr.concat(steps, "time").assign_coords(time=dates)


def as_layers(stack):
    names = [f"B{number}" for number in range(1, 25)]
    return stack.drop_vars("wavelength").assign_coords(band=names).to_dataset("band")


@pytest.mark.parametrize(
    "form", [lambda s: s, lambda s: s.T, lambda s: s.to_dataset(name="cube"), as_layers]
)
def test_a_stack_is_the_list_of_its_steps(form):
    steps = [scene(CUBE[:15]), scene(CUBE[15:])]
    stack = form(dated([steps[0], steps[0] * np.nan, steps[1]]))
    with pytest.warns(DbsWarning, match=r"nodata: scene 2 \(time 2024-05-02\)"):
        selection = stack.dbs.select(4, method="max-info")
    expected = select(steps, method="max-info")
    assert selection.bands == expected.bands
    assert selection.spectrum["mean"] == pytest.approx(expected.spectrum["mean"])
    assert selection.subset(stack).sizes["time"] == 3
    with pytest.raises(InputError, match=r"3 steps of 'time'.*subset"):
        selection.apply(stack)


def automatic(scenes):
    return select(scenes, "auto", "max-info")


# A high level beside the detail, as in radiance.
BRIGHT = CUBE + 20_000


def test_a_step_in_level_is_no_detail():
    equal, stepped = (automatic([BRIGHT, BRIGHT * light]) for light in (1, 0.5))
    assert stepped.k == equal.k > 2
    fewer = select([BRIGHT, BRIGHT * 0.5], stepped.k - 1, "max-info")
    shares = [float(re.search(r"([\d.]+)%", rebuilding(s.to_dict()))[1]) for s in (fewer, stepped)]
    assert shares[0] < 99.5 <= shares[1]


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (CUBE / 1e4, "other units"),
        (CUBE / 8, "dimmer"),
        (np.random.default_rng(0).normal(12_000, 20, (30, 40, 24)), "reference"),
        (np.random.default_rng(0).normal(200, 4, (30, 40, 24)), "reference"),
    ],
)
def test_a_far_scene_is_named_and_not_judged(odd, cause):
    with pytest.warns(DbsWarning) as said:
        selection = select([scene(odd), scene()], "auto")
    assert any(re.search(f"{cause}: scene 1\\.", str(each.message)) for each in said)
    alone = select(scene(), "auto")
    assert (selection.k, selection.spectrum["rebuilt"]) == (alone.k, alone.spectrum["rebuilt"])


def test_a_warning_names_few_scenes():
    with pytest.warns(DbsWarning, match="scene 2, scene 3, scene 4 and 2 more"):
        select([scene()] + [scene(CUBE[:4] / 8)] * 5)


@pytest.mark.slow
def test_small_tiles_get_about_the_k_of_their_mosaic():
    mosaic = dbs.demo.indian_pines()[::2, :100, :100].compute()
    tiles = [mosaic[:, y : y + 10, x : x + 10] for y, x in 10 * np.argwhere(np.ones((10, 10)))]
    counts = [select(each, "auto", "max-info", screen=False).k for each in (tiles, mosaic)]
    assert counts[0] == pytest.approx(counts[1], abs=2)
