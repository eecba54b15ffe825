from dataclasses import replace
from pathlib import Path

import pytest

import dbs
from dbs.report import figures
from dbs.report.page import render_report
from tests.report.test_page import HOSTILE, Page
from tests.support import make_cube, wavelengths


@pytest.fixture(autouse=True)
def chart_names(monkeypatch):
    monkeypatch.setattr(figures, "_to_svg", lambda draw, _: getattr(draw, "func", draw).__name__)


def report(selection):
    return Page(render_report(selection, "title"))


def card(selection):
    return Page(selection._repr_html_())


@pytest.mark.parametrize(
    ("kind", "phrase"),
    [("labels", "classifier"), ("values", "regression best"), ("target", "matched filter")],
)
def test_a_guided_selection_says_why(kind, phrase):
    cube = make_cube(16, 16, 8)
    truths = {"labels": 1 + (cube[..., 2] > cube[..., 2].mean()), "values": cube[..., 4] / 2}
    selection = dbs.select_bands(cube, 2, **{kind: truths.get(kind, cube[3, 3])})
    selection = replace(selection, guide=selection.guide | {"names": [HOSTILE]})
    page, small = report(selection), card(selection)
    for each in (page, small):
        assert each.says(phrase)
        assert each.says(HOSTILE)
        assert "script" not in each.tags
    charts = [source.split(",")[1] for source in page.sources]
    assert {"relevance", "scores"} <= set(charts)
    assert charts[0] == ("scores" if kind == "target" else "predictions")
    texts = list(filter(None, page.texts))
    assert texts[texts.index("title", 1) + 1].startswith("Cross-validated")
    assert "seed" in page.texts
    assert small.says("Relevance of each band")
    assert small.says("with its standard error")
    assert page.says("Convergence") == ("tol" in page.texts) == (kind == "labels")


@pytest.mark.parametrize("show", [report, card])
def test_alternatives_have_wavelengths(geotiff, show):
    selection = dbs.select_bands(dbs.open_scene(geotiff), 2, method="uniform")
    page = show(replace(selection, alternatives=[{"band": selection.bands[0], "bands": [3, 2]}]))
    assert f"3 ({wavelengths(24)[2]:.1f} nm), 2 ({wavelengths(24)[1]:.1f} nm)" in page.texts
    assert "none" in page.texts


@pytest.mark.parametrize("show", [report, card])
def test_an_old_selection_claims_no_alternatives(show):
    selection = dbs.Selection.load(Path(__file__).parents[1] / "frozen" / "selection-1.json")
    page = show(selection)
    assert str(selection.bands[0]) in page.texts
    assert not page.says("nearly as")
