"""Clusters that somebody else started."""

import datetime
import ipaddress
import os
import socket
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

import dbs
from tests.support import process_cluster

QUICK = ["-k", 3, "--method", "max-info", "--json"]


def make_certificate(folder):
    """A self-signed certificate for loopback, and its key."""
    folder.mkdir()
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, folder.name)])
    hour, loopback = datetime.timedelta(hours=1), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - hour, now + hour)
        .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "cert.pem"), str(folder / "key.pem")


def test_an_unreachable_scheduler(run, geotiff):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = run("select", geotiff, *QUICK, "--scheduler", address, "--wait", 0.5)
    assert f"No dask scheduler answers at {address}" in outcome.refusal()


def test_a_scheduler_with_no_workers(run, geotiff):
    with process_cluster(0) as client:
        outcome = run(
            "select", geotiff, *QUICK, "--scheduler", client.scheduler.address, "--wait", 0.5
        )
    assert "no workers" in outcome.refusal()


class TestUnfitWorkers:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        with process_cluster(1) as client:
            yield client

    @pytest.mark.parametrize("what", ["scene", "output", "checkpoint"])
    @pytest.mark.slow_but_first
    def test_a_path_that_workers_cannot_see(self, client, run, geotiff, tmp_path, what):
        if sys.platform != "linux":
            pytest.skip("needs /proc")
        # Through /proc/self/cwd, each process sees its own working folder.
        client.run(os.chdir, tmp_path.parent)
        paths = {"scene": geotiff, "output": tmp_path / "o.zarr", "checkpoint": tmp_path / "saved"}
        paths[what] = f"/proc/self/cwd/{paths[what].name}"
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path)
            outcome = run(
                "select",
                paths["scene"],
                "-k",
                3,
                "-o",
                paths["output"],
                "--checkpoint",
                paths["checkpoint"],
                "--scheduler",
                client.scheduler.address,
            )
        assert "every worker must see" in outcome.refusal()
        assert not list(tmp_path.glob("*.zarr"))

    def test_a_worker_with_another_release_or_none(self, client, cube):
        client.run(exec, "import dbs.version; dbs.version.__version__ = '0.0.1'", {})
        with pytest.raises(dbs.InputError, match=r"has dbs 0\.0\.1"):
            dbs.select_bands(cube, 3)
        client.run(exec, "import sys; sys.modules['dbs.version'] = None", {})
        with pytest.raises(dbs.InputError, match="has no dbs"):
            dbs.select_bands(cube, 3)


@pytest.mark.slow
def test_tls(run, geotiff, tmp_path):
    (cert, key), (stranger, its_key) = (
        make_certificate(tmp_path / name) for name in ("own", "other")
    )
    files = {
        f"tls_{role}_{kind}": file
        for role in ("client", "scheduler", "worker")
        for kind, file in (("cert", cert), ("key", key))
    }
    expected = run("select", geotiff, *QUICK).json()["bands"]
    with process_cluster(
        1, security=Security(require_encryption=True, tls_ca_file=cert, **files)
    ) as client:
        command = ["select", geotiff, *QUICK, "--scheduler", client.scheduler.address, "--wait", 2]
        assert (
            run(*command, "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key).json()[
                "bands"
            ]
            == expected
        )
        assert "TLS" in run(*command).refusal()
        assert (
            "TLS"
            in run(
                *command, "--tls-ca-file", cert, "--tls-cert", stranger, "--tls-key", its_key
            ).refusal()
        )
