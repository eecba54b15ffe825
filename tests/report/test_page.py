from html.parser import HTMLParser
from urllib.parse import unquote

import pytest

import dbs
from dbs.report import figures
from dbs.scene.bands import format_bands
from tests.support import make_cube, snapshot, write_geotiff

HOSTILE = "<script>alert('{{ 1 }}') & \"$x$\""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.links, self.texts = set(), [], [], []
        self.feed(text if isinstance(text, str) else text.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name == "src"]
        self.links += [value for name, value in attrs if name == "href"]

    def handle_data(self, data):
        self.texts.append(data.strip())

    def says(self, text):
        return any(text in each for each in self.texts)


@pytest.fixture
def no_charts(monkeypatch):
    monkeypatch.setattr(figures, "_to_svg", lambda *_: "")


def test_a_report_is_whole_and_self_contained(run, geotiff, tmp_path):
    chosen = run(
        "select", geotiff, "-k", 4, "--exclude", "1-3", "--json", "--report", tmp_path / "r.html"
    ).json()
    page = Page(tmp_path / "r.html")
    chart, picture = "data:image/svg+xml;base64", "data:image/png;base64"
    kinds = [source.split(",")[0] for source in page.sources]
    assert kinds == [chart, chart, picture, chart, chart, chart]
    assert not page.links
    assert not page.tags & {"script", "link"}
    assert {f"{nm:.1f}" for nm in chosen["wavelengths_nm"]} <= set(page.texts)
    steps = chosen["solver"]["iterations"]
    for text in (
        "scene.tif",
        "(excluded on request): 1-3",
        "rebuild 9",
        f"after {steps} step",
        "lambda1",
        dbs.__version__,
    ):
        assert page.says(text), text


def test_names_stay_text(geotiff, tmp_path, no_charts):
    scene = dbs.open_scene(geotiff).assign_coords(band_name=("band", [HOSTILE] * 24))
    selection = dbs.select_bands(scene, 2, method="uniform")
    dbs.write_report(selection, tmp_path / "r.html", title=HOSTILE)
    for page, count in [(Page(tmp_path / "r.html"), 4), (Page(selection._repr_html_()), 2)]:
        assert page.texts.count(HOSTILE) == count
        assert "script" not in page.tags


def test_a_decomposition_has_a_display(cube):
    parts = dbs.decompose(cube)
    page = Page(parts._repr_html_())
    assert page.says("24 bands, 30 rows, 26 columns. The solver converged")
    assert f"{parts.history[-1]['change']:.3g}" in page.texts


def test_a_selection_written_by_hand_has_a_display(tmp_path):
    spectrum = '{"band": [1, 2], "wavelength_nm": [null, null]}'
    (tmp_path / "s.json").write_text(
        f'{{"format_version": 1, "method": "mine", "bands": [2], "spectrum": {spectrum}}}'
    )
    assert Page(dbs.Selection.load(tmp_path / "s.json")._repr_html_()).says("1 of 2 bands, by mine")


def test_without_matplotlib_it_has_no_charts(cube, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "find_spec", lambda name: None)
    with pytest.warns(dbs.DbsWarning, match="'plot' extra"):
        dbs.write_report(dbs.select_bands(cube, 3), tmp_path / "r.html")
    assert Page(tmp_path / "r.html").says("3 of 24 bands")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("old.html", "exists"), ("no/r.html", "does not exist"), ("scene.tif", ".html")],
)
def test_a_bad_path_is_refused_before_any_work(run, geotiff, tmp_path, name, cause):
    (tmp_path / "old.html").write_text("mine")
    before = snapshot(tmp_path)
    assert (
        cause
        in run(
            "select", geotiff, "-k", 3, "-o", tmp_path / "o.zarr", "--report", tmp_path / name
        ).refusal()
    )
    assert snapshot(tmp_path) == before


@pytest.fixture
def job(tmp_path, no_charts):
    for seed, name in enumerate(["javascript:<b>#1", "plain"]):
        write_geotiff(tmp_path / f"{name}.tif", make_cube(seed=seed))
    (tmp_path / "broken<i>.tif").write_text("not a scene")
    path = tmp_path / "job.toml"
    path.write_text('scenes = "*.tif"\nk = 3\nmethod = "max-info"\n[output]\nfolder = "out"\n')
    return path


def test_a_jobs_index_links_each_page_and_tells_of_failures(run, job, tmp_path):
    assert run("run", job, "--report", tmp_path / "index.html").status == 1
    index = Page(tmp_path / "index.html")
    assert index.says("2 done, 0 skipped, 1 failed")
    assert index.says("broken<i>.tif")
    assert not index.tags & {"b", "i"}
    titles = [
        Page(tmp_path / unquote(link)).texts for link in index.links if link.endswith(".html")
    ]
    assert [
        name in texts
        for name, texts in zip(["javascript:<b>#1.tif", "plain.tif"], titles, strict=True)
    ] == [True, True]
    assert {"out/plain.json", "out/plain.zarr"} <= set(index.links)
    assert all((tmp_path / unquote(link)).exists() for link in index.links)
    assert not any(":" in link for link in index.links)


def test_a_rerun_redoes_only_stale_pages_and_spares_other_files(run, job, tmp_path):
    command, page = (
        ["run", job, "--report", tmp_path / "out" / "index.html"],
        tmp_path / "out" / "plain.html",
    )
    run(*command)
    written = page.stat().st_mtime_ns
    assert "2 skipped" in run(*command).out
    assert page.stat().st_mtime_ns == written
    job.write_text(job.read_text().replace("k = 3", "k = 4"))
    run("run", job)
    run(*command)
    assert Page(page).says("4 of 24 bands")
    assert "selection's page" in run("run", job, "--report", page).refusal()
    page.write_text("mine")
    assert "exists" in run(*command).refusal()


def test_a_shared_job_has_one_page(run, job, tmp_path):
    job.write_text(f'shared = true\n{job.read_text()}report = "out/index.html"\n')
    run("run", job)
    index = Page(tmp_path / "out" / "index.html")
    assert [link for link in index.links if not link.endswith(".zarr")] == [
        "selection.html",
        "selection.json",
    ]
    bands = format_bands(dbs.Selection.load(tmp_path / "out" / "selection.json").bands)
    assert sum(bands in text for text in index.texts) == 1
    assert Page(tmp_path / "out" / "selection.html").says("2 scenes")


def test_the_index_may_lie_in_any_folder_that_the_job_makes(run, job, tmp_path):
    job.write_text(job.read_text().replace('"out"', '"results/out"'))
    for folder in ["result", "results/pages", "results/out/pages"]:
        refusal = run("run", job, "--report", tmp_path / folder / "index.html").refusal()
        assert f"{tmp_path / folder} does not exist" in refusal
    assert not (tmp_path / "results").exists()
    run("run", job, "--report", tmp_path / "results" / "index.html")
    assert "out/plain.html" in Page(tmp_path / "results" / "index.html").links


def test_a_job_spares_the_report_of_a_single_selection(run, job, tmp_path):
    run("select", tmp_path / "plain.tif", "-k", 3, "--report", tmp_path / "mine.html")
    assert "exists" in run("run", job, "--report", tmp_path / "mine.html").refusal()


def test_only_a_selection_has_a_report(cube, tmp_path):
    with pytest.raises(dbs.InputError, match="must be a Selection, not list"):
        dbs.write_report(dbs.select_bands(cube, [2, 3], method="uniform"), tmp_path / "r.html")
