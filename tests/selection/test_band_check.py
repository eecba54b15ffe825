import json

import numpy as np
import pandas as pd
import pytest

import dbs
from dbs.errors import InputError
from dbs.statistics.faults import NeighbourDifferences, find_faults, worst_half
from tests.support import damaged, make_cube, no_computing, pixels, shared_data


def reasons(result):
    return {band["band"]: band["reason"] for band in result.bands if band["reason"]}


def with_dead_columns(cube, bands):
    for band in bands:
        cube[:, band + 1, band] = 0
    return cube


def test_a_clean_scene_has_no_bad_band(cube):
    result = dbs.check(cube)
    assert (result.bbl, result.exclude) == ([1] * 24, "")
    assert result.pixels == {"used": 30 * 26, "mended": 0, "left_out": {}}


def test_each_bad_band_has_its_reason(cube, random):
    cube = with_dead_columns(cube, [8])
    cube[:, :, 2], cube[:, :, 5] = 7, cube[:, :, 4]
    cube[:, :, 15] = random.normal(2000, 500, cube.shape[:2])
    result = dbs.check(cube, exclude="1-2")
    assert reasons(result) == {
        1: "excluded on request",
        2: "excluded on request",
        3: "constant",
        6: "copy of band 5",
        9: "dead lines",
        16: "noisy",
    }
    assert result.exclude == "1-3,9,16"
    assert [band["band"] for band in result.bands if band["snr"] is None] == [1, 2, 3, 6]
    json.dumps(result.to_dict(), allow_nan=False)


def test_snr_is_the_mean_over_the_noise_that_was_added(random):
    noise = np.linspace(0.01, 0.02, 60)
    signal = random.random((80, 70, 2)) @ random.uniform(0.5, 1, (2, 60))
    found = pd.DataFrame(dbs.check(signal + random.normal(0, noise, signal.shape)).bands)
    assert found["noise"].values == pytest.approx(noise, rel=0.1)
    assert found["snr"].values == pytest.approx(signal.mean(axis=(0, 1)) / noise, rel=0.1)


def test_faults_in_most_bands_are_all_told(cube):
    result = dbs.check(with_dead_columns(cube, range(18)))
    assert reasons(result) == dict.fromkeys(range(1, 19), "dead lines")
    assert all(band["snr"] > 20 for band in result.bands[18:])


def test_an_interpolated_band_is_told_beside_a_faulty_one(cube):
    cube = with_dead_columns(cube.astype(float), [3])
    cube[:, :, 12] = (cube[:, :, 11] + cube[:, :, 13]) / 2
    assert reasons(dbs.check(cube)) == {4: "dead lines", 13: "computed from other bands"}


@pytest.mark.parametrize(("count", "told"), [(1, []), (4, [2, 3]), (5, [3, 4])])
def test_selection_still_passes_over_only_the_worst_half(count, told):
    ones = np.ones(count)
    texture = NeighbourDifferences(0, np.eye(count), 0 * ones, 0 * ones)
    findings = texture, ones, ones < 0, ones, np.linspace(0.1, 0.2, count)
    assert list(find_faults(*findings)) == list(range(count))
    assert list(worst_half(find_faults(*findings), count)) == told


@pytest.mark.parametrize("stripes", [True, False], ids=["dead columns", "impulses"])
def test_damage_to_indian_pines_is_found(pines, stripes):
    cube, harmed = damaged(pines, stripes=stripes, impulses=not stripes)
    bad = set(reasons(dbs.check(cube)))
    assert bad >= set(harmed + 1)
    assert len(bad) <= len(harmed) + 15


@pytest.mark.filterwarnings("ignore:The wavelengths have no unit")
def test_emit_bad_bands_are_found_without_their_flags():
    scene = dbs.open_scene(shared_data("formats/emit_envi/emit20250324t221005_jpl_unmix_ex"))
    found = np.array(dbs.check(scene.drop_vars("good")).bbl)
    assert not found[~scene["good"].values].any()


def test_a_fault_in_one_of_several_scenes_counts(cube):
    assert dbs.check([cube, with_dead_columns(cube.copy(), [3])]).exclude == "4"


def test_apply_is_lazy_and_keeps_source_numbers(geotiff, cube):
    scene = dbs.open_scene(geotiff).isel(band=slice(4, None))
    result = dbs.check(scene, exclude=[5, 24])
    assert (result.bbl, result.exclude) == ([0] + [1] * 18 + [0], "5,24")
    with no_computing():
        good = result.apply(scene)
    assert good["band"].values.tolist() == list(range(6, 24))
    assert np.array_equal(pixels(good), cube[:, :, 5:23])
    with pytest.raises(InputError, match="the scene that was checked has 20"):
        result.apply(cube)


def test_a_table_stays_one(cube):
    spectra = cube.reshape(-1, 24)
    assert np.array_equal(dbs.check(spectra, exclude=1).apply(spectra), spectra[:, 1:])


def test_a_selection_that_no_longer_holds_is_dropped(cube):
    reduced = dbs.select_bands(cube, 6, method="uniform").apply(cube)
    good = dbs.check(reduced, exclude=int(reduced["band"][0])).apply(reduced)
    assert any("selection" in name for name in reduced.attrs)
    assert not any("selection" in name for name in good.attrs)


def test_nothing_is_left_of_only_bad_bands():
    cube = with_dead_columns(make_cube(), range(24))
    with pytest.raises(InputError, match="Every band is bad"):
        dbs.check(cube).apply(cube)


@pytest.mark.parametrize("bad", [{"sample": 2}, {"seed": -1}, {"screen": "no"}, {"exclude": 99}])
def test_bad_arguments_are_named(cube, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        dbs.check(cube, **bad)


def test_redundant_bands_stay_for_other_programs(cube):
    cube = with_dead_columns(cube.astype(float), [3])
    cube[:, :, 12], cube[:, :, 20] = (cube[:, :, 11] + cube[:, :, 13]) / 2, cube[:, :, 19]
    result = dbs.check(cube)
    assert (result.bbl, result.exclude) == ([1, 1, 1, 0] + [1] * 20, "4")
    assert result.apply(cube).sizes["band"] == 23
    frame = result.to_dataframe()
    assert frame.index[frame["redundant"]].tolist() == [13, 21]
    assert frame.loc[21, "reason"] == "copy of band 20"


def test_a_band_made_from_faulty_ones_is_bad(cube, random):
    cube = cube.astype(float)
    cube[:, :, 15] = cube[:, :, 16] = random.normal(2000, 500, cube.shape[:2])
    cube[:, 7, [3, 5]] = 0
    cube[:, :, 4] = (cube[:, :, 3] + cube[:, :, 5]) / 2
    result = dbs.check(cube)
    assert result.exclude == "4-6,16-17"
    assert not any(band["redundant"] for band in result.bands)
