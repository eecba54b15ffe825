"""The docs' examples run, on small scenes with the names that they use."""

import re
import runpy
import shlex
import struct
import sys
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dbs
from dbs import methods
from dbs.cli.parser import COMMANDS
from dbs.io import formats
from dbs.io.formats.base import READERS
from dbs.methods.base import METHODS, method_names
from tests.support import make_cube, pixels, wavelengths, write_geotiff

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "index.md"
# The tutorial makes its own scene, and mixes Python with commands.
MANUAL = [page for page in PAGES if page != TUTORIAL]


def examples(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(examples(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dbs ")]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scenes").mkdir()
    for seed, name in enumerate(["scene", "other", "scenes/a", "scenes/b"]):
        write_geotiff(tmp_path / f"{name}.tif", make_cube(seed=seed), nm=wavelengths(24))
    band = make_cube()[:, :, 3:4]
    write_geotiff(tmp_path / "labels.tif", (band > np.median(band)).astype("uint8") + 1)
    spectra = make_cube()[::3, ::3].reshape(-1, 24)
    leaves = pd.DataFrame(spectra, columns=[f"{nm} nm" for nm in wavelengths(24)])
    leaves.assign(plant=leaves.index // 3, nitrogen=spectra[:, 3] / spectra[:, 9]).to_csv(
        tmp_path / "leaves.csv", index=False
    )
    return tmp_path


@pytest.mark.parametrize("page", [p for p in MANUAL if examples(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, workplace):
    pyplot.switch_backend("agg")
    before = set(workplace.iterdir())
    exec("".join(examples(page, "python")), {})
    assert set(workplace.iterdir()) > before


@pytest.mark.parametrize("page", list(filter(commands, MANUAL)), ids=lambda p: p.stem)
@pytest.mark.slow_but_first
def test_commands(page, workplace, run):
    for words in commands(page):
        arguments, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        status, out, err = run(*arguments)
        assert status == 0, (words, err)
        if target:
            (workplace / target).write_text(out)


@pytest.mark.filterwarnings("always:Left out of the statistics:dbs.errors.DbsWarning")
@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys, run):
    monkeypatch.chdir(tmp_path)
    make_line, open_result = examples(TUTORIAL, "python")
    names, printed = {}, []
    exec(make_line, names)
    for words in commands(TUTORIAL):
        status, out, err = run(*words)
        assert status == 0, (words, err)
        printed.append(err + out)
    exec(open_result, names)
    printed.append(capsys.readouterr().out)

    for shown, output in zip(examples(TUTORIAL, "text"), printed, strict=True):
        for line in shown.splitlines():
            assert line.removesuffix("...") in output
    line, reduced = names["line"], names["reduced"]
    assert 120 not in reduced["band"]
    assert np.array_equal(reduced, line.sel(band=reduced["band"].values))
    assert names["swath"].isnull().all("band").sum() == 1184

    declared = "select line.tif -k 2 --method uniform --nodata -9999 -o declared.zarr"
    assert run(*declared.split()).status == 0
    assert xr.open_zarr("declared.zarr")["data"].isnull().all("band").sum() == 1184


@pytest.mark.slow
def test_the_job_file(workplace, run):
    (text,) = examples(ROOT / "docs" / "clusters.md", "toml")
    (workplace / "job.toml").write_text(text)
    assert "2 done" in run("run", "job.toml").out


def test_a_method_and_a_format_are_one_file_each(tmp_path, monkeypatch, cube):
    for package, code in zip(
        (methods, formats), examples(ROOT / "CONTRIBUTING.md", "python"), strict=True
    ):
        file = tmp_path / code.splitlines()[0].removeprefix("# ")
        file.parent.mkdir(parents=True)
        file.write_text(code)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(file.parent)])
    monkeypatch.setitem(METHODS, "top-variance", "top_variance:METHOD")
    monkeypatch.setattr("dbs.io.formats.base.READERS", ["toy:READER", *READERS])
    values = np.moveaxis(cube, 2, 0).astype("<f4")
    (tmp_path / "a.toy").write_bytes(
        struct.pack("<4s3I", b"TOY1", *values.shape) + values.tobytes()
    )
    scene = dbs.open_scene(tmp_path / "a.toy")
    assert np.array_equal(pixels(scene), cube)
    assert dbs.select_bands(scene, 1, method="top-variance").indices == [
        cube.var(axis=(0, 1)).argmax()
    ]
    del sys.modules["dbs.methods.top_variance"], sys.modules["dbs.io.formats.toy"]


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "pipelines/README.md"], ids=lambda p: p.stem
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert {*re.findall(r"(?m)^::: dbs\.(.*)", text), "__version__"} == set(dbs.__all__)


def hook(name):
    return runpy.run_path(ROOT / "docs" / "hooks" / f"{name}.py")["on_page_markdown"]


def test_the_site_shows_links_out_of_the_docs_as_paths():
    page = "[deploy/](../deploy), [the rules](../CONTRIBUTING.md#rules), [files](files.md)"
    assert hook("repository_links")(page) == (
        "`deploy`, the rules (`CONTRIBUTING.md`), [files](files.md)"
    )


def test_the_site_links_pages_and_notebooks():
    page = "[a](../notebooks/4_cluster.ipynb), [b](../docs/method.md#patches)"
    assert hook("repository_links")(page) == (
        "[a](notebooks/4_cluster.md), [b](../method.md#patches)"
    )


def test_the_site_has_every_commands_help():
    page = hook("command_line")((ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    assert re.findall(r"(?m)^usage: dbs (\w+)", page) == list(COMMANDS)
    assert "--tls-key PEM" in page


def test_the_code_names_pages_that_exist():
    files = [*ROOT.glob("dbs/**/*.py"), *ROOT.glob("pipelines/**/*.py")]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    named = set(re.findall(r"docs/[\w-]+\.md", text))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_public_name_and_method_is_documented():
    api, method = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("reference.md", "method.md")
    )
    assert [n for n in (*dbs.__all__, *dbs.plot.__all__) if f"`{n}`" not in api] == ["__version__"]
    assert [name for name in method_names() if f"| `{name}` |" not in method] == ["thbscur"]


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = ROOT / "dbs", ROOT / "dbs" / "methods" / "thbscur"
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert len(named) > 30
    assert [name for name in named if not any((f / name).exists() for f in folders)] == []


def test_the_architecture_shows_a_steps_real_tasks(cube):
    graphs = []
    with dask.config.set(scheduler=lambda *a, **k: graphs.append(a[0]) or dask.get(*a, **k)):
        dbs.select_bands(cube, 3, patch="scene", max_iter=2, tol=0)
    step = [graph for graph in graphs if any("update_block" in str(key) for key in graph)][-1]
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    shown = {name: int(count) for name, count in re.findall(r"(?m)^\| `(\w+)` \| (\d+) \|", text)}
    assert shown == Counter(task.func.__name__ for task in step.values())
