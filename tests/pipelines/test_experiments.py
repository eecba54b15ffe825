"""The experiments in their quick mode: what they print must follow from what they measured."""

import re
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

from pipelines.experiments.protocol import METHODS

EXPERIMENTS = Path(__file__).parents[2] / "pipelines" / "experiments"
SCRIPTS = sorted(path.stem for path in EXPERIMENTS.glob("*.py") if "__main__" in path.read_text())
#: Per experiment, its CSV files, and the table and column that show each one's SVM accuracies.
SAVED = {
    "ablation": {"ablation-clean": (0, "clean")},
    "accuracy": {"accuracy": (0, "Indian Pines, SVM"), "accuracy-20": (1, "Indian Pines")},
    "noise": {
        "sigma-3": (0, "sigma 3"),
        "dead-columns": (0, "dead columns"),
        "impulses": (0, "impulses"),
    },
    "seeds": {"seeds": (0, "Indian Pines, SVM")},
}


@pytest.fixture
def run_script(monkeypatch):
    def run(name, *flags):
        script = EXPERIMENTS / f"{name}.py"
        monkeypatch.setattr(sys, "argv", [script.name, *flags])
        runpy.run_path(str(script), run_name="__main__")

    return run


@pytest.fixture
def tables_of(run_script, tmp_path, capsys):
    def run(name):
        run_script(name, "--quick", "--output", str(tmp_path))
        return list(map(parse_table, re.findall(r"(?m)(?:^\|.*\n)+", capsys.readouterr().out)))

    return run


def parse_table(text):
    """The first number of each cell."""
    head, _, *rows = (line[2:-2].split(" | ") for line in text.splitlines())
    numbers = {name: [float(cell.split()[0]) for cell in cells] for name, *cells in rows}
    return pd.DataFrame.from_dict(numbers, orient="index", columns=head[1:])


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.slow
def test_printed_accuracies_are_the_means_of_those_saved(tables_of, tmp_path, name):
    tables = tables_of(name)
    for file, (table, column) in SAVED[name].items():
        saved = pd.read_csv(tmp_path / f"{file}-indian-pines.csv").query("classifier == 'SVM'")
        means = saved.groupby("method")["overall_accuracy"].mean()
        assert tables[table][column].to_dict() == pytest.approx(means.to_dict(), abs=0.0051)
        assert {"uniform"} < set(means.index)
        assert (saved["kappa"] > 0).all()  # Better than chance.


@pytest.mark.slow
def test_denoising_improves_on_its_input(tables_of):
    psnr, errors = tables_of("denoising")
    assert (psnr["principal"] > psnr["noisy"]).all()
    gain = psnr["principal"] - psnr["MNF"]
    assert list(psnr["gain over MNF"]) == pytest.approx(list(gain), abs=0.016)
    assert list(psnr.loc["mean"]) == pytest.approx(list(psnr.drop("mean").mean()), abs=0.011)
    assert 0 < errors.loc["Indian Pines", "principal"] < 1


@pytest.mark.slow
def test_every_method_is_timed(tables_of):
    (seconds,) = tables_of("timing")
    assert list(seconds.index) == METHODS
    assert seconds.loc["thbscur", "Indian Pines"] > 0


@pytest.mark.parametrize("name", sorted(set(SCRIPTS) - {*SAVED, "denoising", "timing"}))
def test_experiments_on_other_data_load_and_give_their_usage(run_script, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        run_script(name, "--help")
    assert capsys.readouterr().out.startswith(f"usage: {name}.py")
