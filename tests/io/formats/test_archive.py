import gc
import io
import pickle
import tarfile
import tempfile
import zipfile

import fsspec
import numpy as np
import pytest

import dbs
from dbs.io.formats import archive
from tests.support import braced, pixels, wavelengths, write_envi, write_geotiff


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def members(tmp_path, cube):
    extra = f"wavelength units = nm\nwavelength = {braced(wavelengths(24))}"
    data = write_envi(tmp_path / "raw.bil", cube, interleave="bil", extra=extra)
    files = {f"line [1]/{f.name}": f.read_bytes() for f in (data, data.with_suffix(".hdr"))}
    return files | {"__MACOSX/line [1]/._raw.bil": b"\0", "readme.txt": b"hello"}


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
        return path
    with tarfile.open(path, "w:" + path.suffix[1:].replace("tar", "")) as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            if isinstance(data, str):
                entry.type, entry.linkname, data = tarfile.SYMTYPE, data, b""
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return path


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tar.xz"])
@pytest.mark.parametrize(
    "form",
    ["{1}", "{0}://line [1]/raw.bil::file://{1}", "{0}://line [1]/raw.hdr::{1}", "{0}://::{1}"],
)
@pytest.mark.slow_but_first
def test_an_archive_reads_as_its_files_do(tmp_path, scratch, members, cube, name, form):
    scene = dbs.open_scene(form.format(name[2:5], pack(tmp_path / name, members)))
    assert np.array_equal(pixels(scene), cube)
    assert np.array_equal(scene["wavelength"], wavelengths(24))
    del scene
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_remote_archive_and_one_within_another(run, tmp_path, members, cube):
    inner = pack(tmp_path / "a.zip", members).read_bytes()
    outer = pack(tmp_path / "b.tar.gz", {"order/a.zip": inner})
    with fsspec.open("memory://archives/b.tar.gz", "wb") as file:
        file.write(outer.read_bytes())
    for path in (
        "memory://archives/b.tar.gz",
        f"zip://line [1]/raw.bil::tar://order/a.zip::{outer}",
    ):
        assert np.array_equal(pixels(dbs.open_scene(path)), cube)
    deeper = pack(tmp_path / "c.zip", {"b.tar.gz": outer.read_bytes()})
    assert "limit of 2 archives" in run("info", deeper).refusal()


def test_a_process_that_cannot_see_the_files_unpacks_its_own(tmp_path, scratch, members, cube):
    sent = pickle.dumps(dbs.open_scene(pack(tmp_path / "a.zip", members)))
    gc.collect()
    assert not list(scratch.iterdir())
    assert np.array_equal(pixels(pickle.loads(sent)), cube)


@pytest.mark.slow
def test_workers_read_an_archive_and_nothing_is_left(run, tmp_path, scratch, members, cube):
    path, out = pack(tmp_path / "a.tar.gz", members), tmp_path / "out.tif"
    options = "-k", 3, "--method", "uniform", "--workers", 2, "-o", out, "--json"
    bands = np.array(run("select", path, *options).json()["bands"])
    assert np.array_equal(pixels(dbs.open_scene(out)), cube[:, :, bands - 1])
    gc.collect()
    assert not list(scratch.rglob("raw.*"))


def test_several_scenes_are_listed_by_names_that_open(run, tmp_path, geotiff, cube):
    path = pack(tmp_path / "a.zip", dict.fromkeys(("x.tif", "y.tif"), geotiff.read_bytes()))
    listed = run("info", path).refusal().rpartition(", ")[2]
    assert np.array_equal(pixels(dbs.open_scene(listed)), cube)
    assert f"zip://z.tif::{path} does not exist" in run("info", f"zip://z.tif::{path}").refusal()


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
@pytest.mark.parametrize("member", ["../out", "a/../../out", "..\\out", "{}/out"])
def test_no_name_leads_out_of_the_folder(run, tmp_path, scratch, members, name, member):
    path = pack(tmp_path / name, members | {member.format(scratch): b"x"})
    assert "outside the archive" in run("info", path).refusal()
    assert not list(scratch.iterdir())


def test_links_are_never_made(tmp_path, members):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    path = pack(tmp_path / "a.tar", {"link": str(elsewhere), "link/out": b"x"} | members)
    with pytest.warns(dbs.DbsWarning, match="'link'"):
        dbs.open_scene(path)
    assert not list(elsewhere.iterdir())


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_limits(run, tmp_path, scratch, monkeypatch, name):
    monkeypatch.setattr(archive, "MOST_MEMBERS", 20)
    monkeypatch.setattr(archive, "SMALL_BYTES", 2**20)
    many = pack(tmp_path / name, {str(n): b"" for n in range(21)})
    assert "limit of 20 members" in run("info", many).refusal()
    large = pack(tmp_path / name, {"zeros": bytes(2**22)})
    assert "unpacks to 4,194,304 bytes" in run("info", large).refusal()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz"])
def test_an_archive_that_is_cut_short_is_refused(run, tmp_path, scratch, cube, name):
    band = write_geotiff(tmp_path / "b.tif", cube[:, :, :1]).read_bytes()
    path = pack(tmp_path / name, {f"B{n}.tif": band for n in range(1, 7)})
    # A tar that ends between two members looks whole to tarfile.
    kept = 4 * (512 + -(-len(band) // 512) * 512) if name == "a.tar" else -6
    path.write_bytes(path.read_bytes()[:kept])
    assert "cannot be read" in run("info", path).refusal()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("pattern", "names"),
    [("in/*", ["a", "b"]), ("in/*/", ["b"]), ("zip://*/*.bil::in/*.zip", ["raw"])],
)
def test_jobs_take_folders_and_archives(run, tmp_path, members, cube, pattern, names):
    (tmp_path / "in" / "b").mkdir(parents=True)
    pack(tmp_path / "in" / "a.zip", members)
    for n in range(6):
        write_geotiff(tmp_path / "in" / "b" / f"B{n}.tif", cube[:, :, 4 * n : 4 * n + 1])
    job = tmp_path / "job.toml"
    job.write_text(f'scenes = "{pattern}"\nk = 2\nmethod = "uniform"\n[output]\nfolder = "out"\n')
    for status in ("done", "skipped"):
        scenes = run("run", job, "--json").json()["scenes"]
        assert {scene["name"]: scene["status"] for scene in scenes} == dict.fromkeys(names, status)
