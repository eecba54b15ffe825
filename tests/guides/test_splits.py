import numpy as np
import pytest

from dbs.guides.splits import draw_folds, draw_split


def uneven_groups(random, *, mixed):
    groups = random.permutation(np.repeat(np.arange(30) * 7, random.integers(1, 40, 30)))
    return (random.integers(3, size=len(groups)) if mixed else groups % 3), groups


@pytest.mark.parametrize("mixed", [False, True])
def test_folds_test_each_pixel_once_in_whole_groups_and_even_shares(random, mixed):
    classes, groups = uneven_groups(random, mixed=mixed)
    folds = draw_folds(classes, groups, 0)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(groups)))
    for train, test in folds:
        assert len(train) + len(test) == len(groups)
        assert not set(groups[train]) & set(groups[test])
        assert np.bincount(classes[test]) / np.bincount(classes) == pytest.approx(
            [0.2] * 3, abs=0.08
        )


def test_a_class_of_one_group_is_never_tested():
    groups = np.arange(70) // 10
    classes = groups // 3
    tested = np.concatenate([test for _, test in draw_folds(classes, groups, 0)])
    assert sorted(tested) == list(range(60))


@pytest.mark.parametrize("mixed", [False, True])
def test_the_share_of_groups_that_trains_holds_when_they_mix_classes(random, mixed):
    classes, groups = uneven_groups(random, mixed=mixed)
    train, test = draw_split(classes, groups, 0.3, random)
    assert not set(groups[train]) & set(groups[test])
    assert len(set(groups[train])) in (9, 10)
    assert set(classes[train]) == set(classes[test]) == {0, 1, 2}
