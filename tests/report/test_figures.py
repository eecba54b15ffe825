import base64
import io
import pickle
from functools import partial

import numpy as np
import pytest
from matplotlib.image import imread

import dbs
from dbs.report import figures
from tests.report.test_page import Page
from tests.support import make_cube, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore::dbs.DbsWarning")


@pytest.fixture
def show(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_to_svg", lambda *_: "")

    def page_on(subject):
        dbs.write_report(subject, tmp_path / "r.html", overwrite=True)
        return Page(tmp_path / "r.html")

    return page_on


@pytest.fixture
def dirty():
    cube = make_cube(40, 36)
    cube[:, 20, 6] = 0
    cube[:10, :12] = -9999
    return cube


def images_of(page):
    encoded = [source.split(",")[1] for source in page.sources if "image/png" in source[:20]]
    return [imread(io.BytesIO(base64.b64decode(each))) for each in encoded]


def test_a_fill_and_a_dead_column_are_seen_where_they_lie(show, dirty):
    page = show(dbs.select_bands(dirty, 3, method="max-info"))
    view, fates, thumbnail = images_of(page)
    is_fill = dirty[..., 0] == -9999
    assert np.array_equal((fates != fates[-1, -1]).any(axis=2), is_fill)
    assert not view[is_fill][:, :3].any()
    assert np.ptp(view[~is_fill][:, :3]) > 0.8
    assert np.flatnonzero(~thumbnail[..., 0].any(axis=0)).tolist() == [20]
    assert {"undeclared fill", "band 7: dead lines"} <= set(page.texts)
    assert page.says("40 rows and 36 columns")


def test_a_check_has_a_page(show, dirty):
    page = show(dbs.check(dirty))
    assert len(images_of(page)) == 3
    bbl = ", ".join("0" if band == 7 else "1" for band in range(1, 25))
    assert {"Band check", "23 of 24 bands are good.", "--exclude 7"} <= set(page.texts)
    assert page.says(f"bbl = {{{bbl}}}")
    assert (page.texts.count("good"), page.texts.count("dead lines")) == (23, 1)


def test_thumbnails_are_bounded_and_show_each_kind_of_fault(show, dirty, monkeypatch):
    dirty[..., :5] = np.arange(5)
    check = dbs.check(dirty)
    monkeypatch.setattr(figures, "MOST_THUMBNAILS", 2)
    page = show(check)
    assert {"band 1: constant", "band 7: dead lines"} <= set(page.texts)
    assert page.says("not pictured: 2-5.")
    monkeypatch.setattr(figures, "MOST_THUMBNAIL_BYTES", 10)
    assert len(images_of(show(check))) == 2


def test_what_is_saved_has_no_pictures_and_nor_has_a_table(show, cube, tmp_path):
    selection = dbs.select_bands(cube, 3, method="uniform")
    selection.save(tmp_path / "s.json")
    for copy in dbs.Selection.load(tmp_path / "s.json"), pickle.loads(pickle.dumps(selection)):
        assert copy == selection
        assert not images_of(show(copy))
    assert not images_of(show(dbs.select_bands(cube.reshape(-1, 24), 3, method="uniform")))


@pytest.mark.parametrize(("shared", "name"), [("false", "a"), ("true", "selection")])
def test_a_jobs_pages_have_pictures(show, run, cube, tmp_path, shared, name):
    write_geotiff(tmp_path / "a.tif", cube)
    (tmp_path / "job.toml").write_text(
        f'scenes = "*.tif"\nshared = {shared}\nk = 3\nmethod = "uniform"\n[output]\nfolder = "out"'
    )
    run("run", tmp_path / "job.toml", "--report", tmp_path / "index.html")
    shapes = [image.shape for image in images_of(Page(tmp_path / "out" / f"{name}.html"))]
    assert shapes == [(30, 26, 4)]


@pytest.mark.parametrize("make", [dbs.check, partial(dbs.select_bands, k=3, method="uniform")])
def test_a_clean_scene_with_an_interpolated_band_has_one_picture(show, cube, make):
    cube = cube.astype(float)
    cube[:, :, 12] = (cube[:, :, 11] + cube[:, :, 13]) / 2
    page = show(make(cube))
    assert len(images_of(page)) == 1
    assert page.says("Every pixel counted.")
    assert page.says("edundant (computed from other bands): 13")
    assert "Redundant bands" in page.texts
