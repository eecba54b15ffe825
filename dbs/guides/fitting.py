"""A guide's search on a scene, and what a selection records of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.guides.base import Curve, Search
from dbs.guides.guide import TrainingData
from dbs.guides.labelled import LabelledSpectra
from dbs.io.truth.samples import LABELS
from dbs.methods.base import Choice, Fit, as_wished
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sample_differences

# A saved selection holds this many predictions, for its report.
_SHOWN_VALUES, _SHOWN_SAMPLES = 4, 300


@dataclass(frozen=True)
class GuidedSearch:
    training: TrainingData
    search: Search
    start: Fit | None  #: the label-free fit, from which classes start
    faults: dict[int, str]

    @classmethod
    def of(
        cls,
        training: TrainingData,
        statistics: Statistics,
        start: Fit | None,
        faults: dict[int, str],
    ) -> Self:
        def label_free(k: int) -> NDArray:
            assert start is not None
            return as_wished(start.choose(k).chosen, statistics)

        return cls(training, training.search(statistics, faults, label_free), start, faults)

    def refit(self, statistics: Statistics) -> Self:
        """For other bands to keep and avoid."""
        start = self.start and self.start.refit_to(statistics)
        return self.of(self.training, statistics, start, self.faults)

    @property
    def fit(self) -> Fit:
        solver = self.start and self.start.solver
        return Fit(lambda k: Choice(self.search.choose(k)), solver, self.faults)

    @cached_property
    def curve(self) -> Curve:
        return self.search.curve()

    def record(self, chosen: int, more_bands: int) -> dict[str, Any]:
        """As plain JSON values. `more_bands` count toward k, beside those that were `chosen`."""
        content = self.training.content
        return {
            "kind": self.training.kind,
            "names": self.training.names,
            "pixels": len(content.spectra) if isinstance(content, LabelledSpectra) else None,
            "measure": self.search.measure,
            "k": [count + more_bands for count in self.curve.counts],
            "score": self.curve.mean.round(5).tolist(),
            "error": self.curve.error.round(5).tolist(),
            "held_out": self.training.holdout.unit,
            "caveat": self.training.holdout.caveat,
            "predictions": self._predictions(chosen),
        }

    def _predictions(self, k: int) -> dict[str, Any] | None:
        """What the folds made of their held-out pixels, with k bands."""
        curve, content = self.curve, self.training.content
        if curve.answers is None or curve.predicted is None or k not in curve.counts:
            return None
        answers, predicted = curve.answers, curve.predicted[curve.counts.index(k)]
        if self.training.kind == LABELS:
            assert isinstance(content, LabelledSpectra)
            pairs = np.searchsorted(
                np.unique(content.answers), np.column_stack([answers, predicted])
            )
            return {
                "confusion": np.column_stack(np.unique(pairs, axis=0, return_counts=True)).tolist()
            }
        shown = [
            np.flatnonzero(np.isfinite(each))[:_SHOWN_SAMPLES] for each in answers.T[:_SHOWN_VALUES]
        ]
        return {
            name: [
                [float(f"{value:.6g}") for value in table[rows, at]]
                for at, rows in enumerate(shown)
            ]
            for name, table in (("measured", answers), ("predicted", predicted))
        }


def fit_guided(
    executor: Executor,
    statistics: Statistics,
    training: TrainingData,
    fit_label_free: Callable[[], Fit],
) -> GuidedSearch:
    """Only classes start from the label-free bands, so only they pay for them."""
    start = fit_label_free() if training.kind == LABELS else None
    faults = dict(start.faults if start else {})
    faults = faults or statistics.faults(sample_differences(executor, statistics))
    return GuidedSearch.of(training, statistics, start, faults)
