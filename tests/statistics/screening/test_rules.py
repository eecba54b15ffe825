"""The rules for single pixels."""

import numpy as np
import pytest

import dbs
from dbs.statistics.screening.rules import Imputer, can_impute, saturated_at
from tests.support import make_cube


def test_scattered_impulses_are_no_saturation():
    spectra = np.ones((2, 40))
    spectra[0, 10:16] = spectra[1, ::7] = 4095
    assert saturated_at(spectra, 4095).tolist() == [True, False]


def test_a_long_gap_is_not_imputed_though_as_many_scattered_holes_are():
    holes = np.zeros((2, 40), bool)
    holes[0, 5:19] = holes[1, ::3] = True
    assert can_impute(holes).tolist() == [False, True]


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_an_imputed_value_is_never_the_nodata(dtype):
    # Both bands have a mean of 0, which lies amid the data and is the nodata too.
    seen = np.array([[-5, 3], [5, -3], [-5, -3], [5, 3]], dtype)
    imputer = Imputer.learnt_from(seen, np.zeros(seen.shape, bool))
    spectra, nodata = np.array([[0, 3], [0, -3]], dtype), np.dtype(dtype).type(0)
    imputed = imputer(spectra, spectra == 0, np.array([True, False]), nodata)
    assert imputed.all()
    assert np.abs(imputed[:, 0]).max() <= 1


def test_imputed_holes_make_a_band_look_no_cleaner(random):
    cube = make_cube(70, 90).astype("float32")
    whole = dbs.check(cube).bands[11]["noise"]
    cube[random.random((70, 90)) < 0.1, 11] = np.nan
    assert dbs.check(cube).bands[11]["noise"] == pytest.approx(whole, rel=0.025)
