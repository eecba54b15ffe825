import numpy as np
import pytest

import dbs
from dbs.demo import indian_pines_labels
from tests.support import damaged, make_cube, shared_data

pytestmark = pytest.mark.filterwarnings("ignore:The solver stopped")


def faults_of(selection):
    return {at: fault for at, fault in enumerate(selection.spectrum["fault"]) if fault}


def shared_dead_rows(cube):
    cube, bands = cube.copy(), np.arange(40, 80)
    cube[np.ix_([17, 18, 90], range(cube.shape[1]), bands)] = 0
    return cube, bands


@pytest.mark.parametrize(
    "harm",
    [lambda c: damaged(c, impulses=False), lambda c: damaged(c, stripes=False), shared_dead_rows],
    ids=["dead columns", "impulses", "rows dead in a run of bands"],
)
@pytest.mark.slow_but_first
def test_no_damaged_band_is_chosen(pines, harm):
    cube, bands = harm(pines)
    for selection in dbs.select_bands(cube, [6, 15, 30]):
        assert not set(selection.indices) & set(bands)
        assert set(bands) <= set(faults_of(selection))


@pytest.mark.slow
def test_the_default_beats_evenly_spaced_bands(pines):
    results = dbs.evaluate(pines, indian_pines_labels(), classifier="knn", train=0.9, repeats=2)
    means = results["overall_accuracy"].mean(["k", "classifier", "repeat"])
    assert means.sel(selector="thbscur") > max(79, means.sel(selector="uniform") + 1)


def test_groups_of_noise_give_up_their_places(random):
    cube = make_cube(40, 40, 40).astype(float)
    cube[:, :, 20:26] = random.normal(3000, 4000, (40, 40, 6))
    selection = dbs.select_bands(cube, 8)
    assert faults_of(selection) == dict.fromkeys(range(20, 26), "noisy")
    assert not set(selection.indices) & set(range(20, 26))
    assert set(dbs.select_bands(cube, 8, pick="centroid").indices) & set(range(20, 26))


@pytest.mark.slow
def test_water_vapour_noise_is_not_chosen_from_a_real_scene():
    selection = dbs.select_bands(dbs.open_scene(shared_data("formats/neon_h5/ex.h5")), 15)
    assert not [nm for nm in selection.wavelengths_nm if 1355 < nm < 1415 or 1815 < nm < 1935]


def test_faulty_bands_serve_when_they_are_kept_or_needed():
    cube, bands = damaged(make_cube(40, 40, 30), impulses=False)
    assert len(set(dbs.select_bands(cube, 26).indices) & set(bands)) == 2
    kept = dbs.select_bands(cube, 4, keep=[int(bands[0]) + 1])
    assert set(kept.indices) & set(bands) == {bands[0]}


def test_sound_features_are_no_faults(random):
    cube = make_cube(48, 48, 40).astype(float)
    cube[:, 20] *= 1.5  # A road, in every band.
    cube[:, 30:, 30:] = np.maximum(random.normal(-30, 25, (48, 18, 10)), 0)  # Water, clipped.
    cube[:, :, 12] += 3000 * np.hanning(48)[:, None] * np.hanning(48)  # A plume, in one band.
    assert not faults_of(dbs.select_bands(cube, 5))


def test_a_spectrometers_empty_margin_is_no_dead_line():
    cube = make_cube(48, 48, 40)
    cube[:, -1, 28:] = 0
    assert not faults_of(dbs.select_bands(cube, 5))


def test_at_least_half_of_the_bands_count_as_sound(random):
    assert len(faults_of(dbs.select_bands(random.normal(size=(30, 30, 20)), 3))) == 10
