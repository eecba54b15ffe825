"""The measures, against figures worked out on paper."""

import numpy as np
import pytest

from dbs.evaluation.scoring import agreement


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("truth", "predicted", "expected"),
    [
        ([0, 0, 0, 1], [0, 0, 1, 1], [75, 250 / 3, 0.5]),
        ([0, 0, 1, 1], [0, 2, 1, 1], [75, 75, 0.6]),
        ([0, 0, 0, 1], [0, 0, 0, 0], [75, 50, 0]),
        ([1, 1], [1, 0], [50, 50, 0]),
        ([1, 1], [1, 1], [100, 100, np.nan]),
    ],
    ids=["plain", "untested class", "class never predicted", "one tested class", "one class"],
)
def test_agreement(truth, predicted, expected):
    assert agreement(np.array(truth), np.array(predicted)) == pytest.approx(expected, nan_ok=True)
