import errno
import io
import logging
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numba
import psutil
import pytest
import scipy.io
import yaml

import dbs
from dbs.tensor.compiling import compiled

ROOT = Path(__file__).parents[1]
SERVICES = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def stop(process):
    family = [*process.children(recursive=True), process]
    for member in family:
        member.kill()
    psutil.wait_procs(family, timeout=10)


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.mark.slow
def test_the_compose_commands_run_a_job_as_separate_processes(tmp_path, geotiff, cube):
    shutil.copy(ROOT / "pipelines" / "jobs" / "per_scene.toml", tmp_path / "job.toml")
    (tmp_path / "scenes").mkdir()
    for name in ("a.tif", "b.tif"):
        shutil.copy(geotiff, tmp_path / "scenes" / name)
    # The containers' addresses and paths, moved to loopback and to this folder.
    moves = {"/data": tmp_path, "0.0.0.0": "127.0.0.1", "scheduler:": "127.0.0.1:"}
    ports = {"8786": free_port(), "8787": free_port()}

    def command(service):
        program, *words = SERVICES[service]["command"]
        for old, new in (ports | moves).items():
            words = [word.replace(old, str(new)) for word in words]
        return [Path(sys.executable).with_name(program), *words]

    on_loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        for words in (command("scheduler"), command("worker") + on_loopback):
            stack.callback(stop, psutil.Popen(words, cwd=tmp_path))
        done = subprocess.run(command("job"), capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stdout.split(";")[0]) == (0, "2 done, 0 skipped, 0 failed")
    assert (
        dbs.Selection.load(tmp_path / "reduced" / "b.zarr").bands
        == dbs.select_bands(cube, 15).bands
    )


def test_a_dask_job_with_a_bad_scene_is_not_restarted():
    job = yaml.safe_load((ROOT / "deploy" / "daskjob.yaml").read_text())["spec"]["job"]["spec"]
    assert job["restartPolicy"] == "Never"


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(doubled)
    assert compiled()(doubled)(21) == 42
    users = [
        path.name for path in ROOT.glob("dbs/**/*.py") if "cache=True" in path.read_text("utf-8")
    ]
    assert users == ["compiling.py"]


def doubled(number):
    return 2 * number


def test_a_containers_memory_limits_what_loads_whole(tmp_path, cube, monkeypatch):
    def with_cgroup(path, *rest, real=open, **options):
        is_limit = path == "/sys/fs/cgroup/memory.max"
        return io.StringIO("50000") if is_limit else real(path, *rest, **options)

    scipy.io.savemat(tmp_path / "a.mat", {"cube": cube})
    monkeypatch.setattr("distributed.system.open", with_cgroup, raising=False)
    with pytest.raises(dbs.InputError, match="loaded whole"):
        dbs.open_scene(tmp_path / "a.mat", band_axis=2)


def test_verbose_logs_the_choices_and_leaves_the_logger_as_it_was(run, geotiff):
    command = "select", geotiff, "-k", 3, "--tile", 16, "--method", "uniform"
    assert "4 tiles of up to 16 x 16" in run(*command, "-v").err
    assert "sample: every block" in run("-v", *command).err
    assert run(*command).err == ""
    assert (logging.getLogger("dbs").handlers, logging.getLogger("dbs").level) == ([], 0)
