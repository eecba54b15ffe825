"""A guided search as a selection method, and its part of the selection's record."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dbs.execution import Executor
from dbs.guides.gathering import Lesson
from dbs.guides.interface import Curve, Examples, Pool, Search
from dbs.io.truth import LABELS
from dbs.methods.interface import Choice, Fit
from dbs.methods.shared.kept_bands import with_kept
from dbs.statistics.pooled import Statistics
from dbs.statistics.sampled_texture import sample_texture

GUIDED = "guided"


@dataclass(frozen=True)
class Guidance:
    lesson: Lesson
    search: Search

    @cached_property
    def curve(self) -> Curve:
        return self.search.curve()

    def record(self, more_bands: int) -> dict[str, Any]:
        """As plain JSON values. `more_bands` count toward k, though the search cannot use them."""
        content = self.lesson.content
        return {
            "kind": self.lesson.kind,
            "names": self.lesson.names,
            "pixels": len(content.spectra) if isinstance(content, Examples) else None,
            "measure": self.search.measure,
            "k": [count + more_bands for count in self.curve.counts],
            "score": self.curve.mean.round(5).tolist(),
            "error": self.curve.error.round(5).tolist(),
        }


def fit_guided(
    executor: Executor, statistics: Statistics, lesson: Lesson, fit_label_free: Callable[[], Fit]
) -> tuple[Fit, Guidance]:
    """Only classes start from the label-free bands, so only they pay for them."""
    start = fit_label_free() if lesson.kind == LABELS else None
    faults = dict(start.faults if start else {})
    faults = faults or statistics.faults(sample_texture(executor, statistics))

    def label_free(k: int) -> Any:
        assert start is not None
        return with_kept(start.choose(k).chosen, statistics.kept_positions, statistics.covariance)

    search = lesson.search(statistics, Pool.of(statistics, faults), label_free)
    fit = Fit(lambda k: Choice(search.choose(k)), start and start.solver, faults)
    return fit, Guidance(lesson, search)
