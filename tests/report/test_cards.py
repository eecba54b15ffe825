import pickle
import re

import numpy as np
import pytest
import xarray as xr

import dbs
from dbs.pages import render, sketches
from dbs.selection.summary import telling_names
from tests.report.test_page import HOSTILE, Page
from tests.support import make_cube


@pytest.fixture(scope="module")
def results():
    cube = make_cube(16, 16, 8)
    methods = {HOSTILE: [2, 5], "one": [5]}
    return dbs.evaluate(cube, methods=methods, values=cube[..., 4] - cube[..., 1], repeats=2)


def test_results_stay_a_plain_dataset_with_a_table(results):
    frame = results.dbs.to_dataframe().set_index(["method", "k"])
    assert type(results) is xr.Dataset
    xr.testing.assert_identical(pickle.loads(pickle.dumps(results)), results)
    assert frame.loc[("one", 1), "r2"] == results["r2"].sel(selector="one", k=1).mean()
    assert frame.loc[(HOSTILE, 2), "bands"] == [2, 5]


def test_the_card_of_results_marks_the_best_selection(results):
    html = results.sel(k=[2]).dbs.summary()._repr_html_()
    assert re.findall(r"font-weight: bold\">([\d.]+)", html) == ["1.000"]
    assert HOSTILE in Page(html).texts
    assert "script" not in Page(html).tags


def test_only_whole_results_have_a_summary(results):
    for other in (results.sel(k=2), results["r2"], results.mean("repeat"), xr.Dataset()):
        with pytest.raises(dbs.InputError, match="that evaluate returned"):
            other.dbs.summary()


def test_a_check_has_a_card_with_its_long_table_folded(cube):
    cube[:, :, 2] = 0
    html = dbs.check(cube)._repr_html_()
    for text in ("23 of 24 bands are good.", "Bad (constant): 3", 'exclude="3"', "Signal-to"):
        assert Page(html).says(text)
    assert "<details>" in html
    assert "<details open>" in dbs.check(cube[:, :, :8])._repr_html_()


def test_curves_along_the_spectrum_share_a_scale_in_wavelength():
    spectrum = {
        "band": [1, 2, 3],
        "wavelength_nm": [400, 500, 800],
        "mean": [1, 2, 3],
        "relevance": [None, 0.5, 0.1],
    }
    record = {"spectrum": spectrum, "bands": [2]}
    for sketch in (sketches.spectrum(record), sketches.relevance(record)):
        assert [mark.x for mark in sketch.marks] == [25]
        assert (25, "500") in sketch.x_ticks
        assert sketch.x_label == "wavelength (nm)"


def test_a_table_has_samples():
    spectra = make_cube(10, 10, 8).reshape(-1, 8).astype(float)
    values, spectra[0] = spectra[:, 3].copy(), np.nan
    for result in dbs.select_bands(spectra, 2, values=values), dbs.check(spectra):
        page = Page(result._repr_html_())
        assert page.says("99 samples counted")
        assert not page.says("pixel")


@pytest.mark.parametrize(
    ("name", "is_kept"),
    [
        *((name, False) for name in ("454.3", "454", "0.4543 µm", "Band 7 (454.30 Nanometers)")),
        *((name, True) for name in ("blue", "454 dry", "22012", "Band 8")),
    ],
)
def test_a_name_is_shown_only_if_it_says_more(name, is_kept):
    assert telling_names([(7, 454.3, name)]) == [name if is_kept else None]


def test_an_index_of_many_scenes_folds_them_but_not_the_failures():
    row = {"name": "a", "status": "done", "seconds": 1, "warnings": [], "error": None}
    rows = [row | {"link": None, "bands": "1, 2", "files": {}}] * 21 + [row | {"error": "broken"}]
    html = render("index", title="", fingerprint="", headline="", shared=None, rows=rows)
    assert re.findall(r"<details( open)?><summary>(.*?)<", html) == [
        (" open", "Failed: 1"),
        ("", "Scenes: 21"),
    ]
