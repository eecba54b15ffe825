import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dbs.evaluation.protocol import Protocol

PLACES = np.argwhere(np.ones((60, 50)))
CLASSES = np.digitize(np.arange(3000), [1, 3, 1000])


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_random_splits_are_stratified(share):
    train, test = Protocol(train=share).draw(CLASSES, PLACES, 0)
    assert sorted([*train, *test]) == list(range(3000))
    assert np.bincount(CLASSES[train]).tolist() == [1, 1, round(997 * share), 2000 * share]


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_blocks_keep_test_pixels_away_from_training(share):
    train, test = Protocol("blocks", share, block=10).draw(CLASSES, PLACES, 0)
    assert cdist(PLACES[train], PLACES[test], "chebyshev").min() == 3
    assert set(np.unique(PLACES[train] // 10, axis=0, return_counts=True)[1]) == {100}
    assert len(train) == pytest.approx(3000 * share, abs=50)
    assert set(CLASSES[train]) == set(CLASSES)


@pytest.mark.parametrize("split", ["random", "blocks"])
def test_seed_and_repeat_decide(split):
    first, again, repeated, reseeded = (
        Protocol(split, seed=seed).draw(CLASSES, PLACES, repeat).train.tolist()
        for seed, repeat in [(1, 0), (1, 0), (1, 1), (2, 0)]
    )
    assert first == again
    assert first not in (repeated, reseeded)
