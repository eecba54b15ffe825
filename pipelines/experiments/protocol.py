"""What the experiments share: their scenes, classifiers, flags and output."""

import argparse
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

import dbs
from dbs.demo import indian_pines, indian_pines_labels
from dbs.evaluation.results import evaluation_rows
from dbs.io.text_tables import to_csv

METHODS = ["thbscur", "max-info", "e-fdpc", "fngbs", "sr-ssim", "mgsr", "mhbscur", "ocf", "onr"]


@dataclass(frozen=True)
class Scene:
    name: str
    cube: np.ndarray  #: (y, x, band)
    labels: Any
    svm: str  #: for values scaled to [0, 1], with 90% training


@dataclass(frozen=True)
class Experiment:
    scenes: list[Scene]  #: Indian Pines first
    quick: bool
    repeats: int
    output: Path
    methods: list[str]

    @property
    def counts(self) -> list[int]:
        return [3, 9] if self.quick else list(range(3, 31, 3))

    @property
    def few_counts(self) -> list[int]:
        return [6] if self.quick else [6, 15, 30]

    def evaluate(
        self, name: str, scene: Scene, methods: Any, k: Sequence[int], *, as_in_paper: bool
    ) -> xr.Dataset:
        """With 90% training and the scene's own SVM, or 20% and a standardised one; saves a CSV."""
        results = dbs.evaluate(
            scene.cube,
            scene.labels,
            methods,
            k,
            classifier={"SVM": scene.svm if as_in_paper else "svm", "3-NN": "knn"},
            train=0.9 if as_in_paper else 0.2,
            repeats=self.repeats,
            max_pixels=400 if self.quick else 20_000,
        )
        self.file(name, scene, ".csv").write_text(to_csv(evaluation_rows(results)), newline="")
        return results

    def file(self, name: str, scene: Scene, ending: str) -> Path:
        return self.output / (f"{name} {scene.name}".lower().replace(" ", "-") + ending)


def start(summary: str, repeats: int) -> Experiment:
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--quick", action="store_true", help="a crop, few k and one split")
    parser.add_argument("--repeats", type=int, default=repeats, help=f"default: {repeats}")
    parser.add_argument("--methods", nargs="+", default=METHODS, help="default: all")
    parser.add_argument("--salinas-a", nargs=2, metavar=("SCENE", "LABELS"))
    parser.add_argument("--jasper-ridge", metavar="JASPER.mat", help="with Y and S_GT")
    parser.add_argument("--samson", metavar="SAMSON.mat", help="with Y and S_GT")
    parser.add_argument("--houston", metavar="HOUSTON.mat", help="with hyprImg and clasLabs")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    # Damaged scenes reach max_iter, and would say so for every run.
    warnings.filterwarnings("ignore", "The solver stopped", dbs.DbsWarning)

    crop = np.s_[:48, :48] if arguments.quick else np.s_[:, :]
    pines = _pixels(indian_pines())[crop], indian_pines_labels()[crop]
    scenes = [Scene("Indian Pines", *pines, "SVC:C=1e4,gamma=0.5")]
    if arguments.salinas_a:
        cube, labels = arguments.salinas_a
        scenes.append(
            Scene("Salinas-A", _pixels(dbs.open_scene(cube)), labels, "SVC:C=100,gamma=16")
        )
    for name, path, read in (
        ("Jasper Ridge", arguments.jasper_ridge, read_unmixed),
        ("Samson", arguments.samson, read_unmixed),
        ("Houston 2018", arguments.houston, read_houston),
    ):
        if path:
            scenes.append(Scene(name, *read(path), "SVC:C=100,gamma=16"))
    return Experiment(
        scenes,
        arguments.quick,
        1 if arguments.quick else arguments.repeats,
        arguments.output,
        arguments.methods,
    )


def mean_accuracy(results: xr.Dataset, classifier: str) -> dict[str, str]:
    """By method, over k and the repeats."""
    means = results["overall_accuracy"].sel(classifier=classifier).mean(["k", "repeat"])
    return {str(row["selector"].item()): f"{row.item():.2f}" for row in means}


def print_table(title: str, columns: dict[str, dict[str, str]]) -> None:
    """As Markdown, with a row for each name that any column has."""

    def row(cells: Iterable[str]) -> None:
        print(f"| {' | '.join(cells)} |", flush=True)

    print(f"\n{title}\n")
    row(["", *columns])
    row(["---", *["--:"] * len(columns)])
    for name in dict.fromkeys(name for column in columns.values() for name in column):
        row([name, *(column.get(name, "") for column in columns.values())])


def read_unmixed(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """A square scene stored as (band, pixel); a pixel's class is its main material."""
    stored = scipy.io.loadmat(path)
    side, shares = math.isqrt(stored["Y"].shape[1]), stored["S_GT"]
    shares = shares if shares.ndim == 3 else shares.T.reshape(side, side, -1, order="F")
    return stored["Y"].T.reshape(side, side, -1, order="F"), shares.argmax(axis=2) + 1


def read_houston(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """Its labels are finer than its pixels: a class must cover 75% of each of 20 pixels."""
    stored = scipy.io.loadmat(path)
    cube, fine = stored["hyprImg"], stored["clasLabs"]
    height, width = cube.shape[:2]
    blocks = fine.reshape(height, len(fine) // height, width, -1)
    labels = np.zeros((height, width), int)
    for label in np.unique(fine):
        is_covered = (blocks == label).mean(axis=(1, 3)) >= 0.75
        if is_covered.sum() >= 20:
            labels[is_covered] = label
    return cube, labels


def _pixels(scene: xr.DataArray) -> np.ndarray:
    return np.ascontiguousarray(scene.transpose("y", "x", "band").values)
