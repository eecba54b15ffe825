import re
import runpy
import sys
from pathlib import Path

import pytest

PIPELINES = Path(__file__).parents[1] / "pipelines"


@pytest.mark.parametrize("script", sorted(PIPELINES.glob("experiment_*.py")), ids=lambda p: p.stem)
def test_quick_mode_prints_a_table(script, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(PIPELINES)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert len(re.findall(r"(?m)^\| .+ \| \d+\.\d\d", capsys.readouterr().out)) >= 3
