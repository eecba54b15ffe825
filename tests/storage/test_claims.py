import subprocess
import sys
import threading
import time

import pytest

import dbs
from dbs.storage import claims
from dbs.storage.claims import claim
from dbs.storage.location import Location


@pytest.fixture(params=["disk", "store"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_SECONDS_TO_LEAVE", 0.01)
    return Location.of(tmp_path if request.param == "disk" else f"memory://{tmp_path.name}")


def test_a_second_run_is_refused_while_the_first_lasts(folder):
    threads = threading.active_count()
    with claim(folder), pytest.raises(dbs.InputError, match=r"Another run.*process"), claim(folder):
        pass
    with claim(folder) as held:
        assert folder.children(hidden=True) == [held.file]
    assert threading.active_count() == threads


def test_a_claim_from_elsewhere_holds_only_while_it_beats(folder, monkeypatch):
    monkeypatch.setattr(claims, "_SECONDS_BETWEEN_BEATS", 0.05)
    with claim(folder):
        monkeypatch.setattr(claims, "_machine", lambda: "second")
        with pytest.raises(dbs.InputError, match="Another run"), claim(folder):
            pass
    silent = claims.Claim(folder)
    silent.renew()
    monkeypatch.setattr(claims, "_machine", lambda: "third")
    with claim(folder):
        silent.beat_until(threading.Event())
        with pytest.raises(dbs.DbsError, match="took over"):
            silent.check()


@pytest.mark.slow
def test_a_killed_runs_claim_and_drafts_are_cleared_at_once(tmp_path, monkeypatch):
    script = (
        "import os; from dbs.storage import claims, location, publish\n"
        "folder = location.Location.of('.')\n"
        "with claims.claim(folder), publish.staged([folder.child('a')]): os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False)
    assert len(list(tmp_path.iterdir())) == 2
    (tmp_path / ".dbs-partial-another").mkdir()
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("waited"))
    with claim(Location.of(tmp_path)):
        pass
    assert [path.name for path in tmp_path.iterdir()] == [".dbs-partial-another"]
