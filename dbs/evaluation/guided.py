"""The guided method, fitted anew on each split's training pixels."""

from collections.abc import Sequence

import numpy as np

from dbs.arrays import Array
from dbs.evaluation.exams import Exam
from dbs.evaluation.scoring import Bands
from dbs.execution import Executor
from dbs.execution import progress as bars
from dbs.execution.blas import one_blas_thread
from dbs.guides.interface import Pool
from dbs.statistics.pooled import Statistics
from dbs.statistics.sampled_texture import sample_texture


def choose_in_splits(
    executor: Executor,
    statistics: Statistics,
    exam: Exam,
    counts: Sequence[int],
    starts: dict[int, Bands],
) -> list[dict[int, Bands]]:
    """Per split, the bands by k. Classes start from the label-free bands in `starts`."""
    pool = Pool.of(statistics, statistics.faults(sample_texture(executor, statistics)))
    numbers, found = statistics.bands.numbers, []

    def start(k: int) -> Array:
        return np.flatnonzero(np.isin(numbers, starts[k]))

    with bars.bar("Guiding", len(exam.splits), "split") as bar, one_blas_thread():
        for split in exam.splits:
            search = exam.lesson(split.train).search(statistics, pool, start)
            found.append({k: tuple(sorted(numbers[search.choose(k)].tolist())) for k in counts})
            bar.update()
    return found
