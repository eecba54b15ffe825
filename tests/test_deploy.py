import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import yaml

import dbs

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
