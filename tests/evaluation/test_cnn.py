import numpy as np
import pytest

import dbs
from dbs.evaluation.cnn import SpectralCNN

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("bands", [1, 2, 33, 200])
def test_it_learns_repeatably_and_leaves_torch_as_found(bands):
    classes = np.arange(60) % 2
    spectra = np.random.default_rng(0).normal(size=(60, bands)) + 8 * classes[:, None]
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    first, second = (SpectralCNN(steps=30, random_state=3).fit(spectra, classes) for _ in "ab")
    assert first.score(spectra, classes) == 1
    assert all(map(np.array_equal, first.weights_, second.weights_))
    assert torch.equal(state, torch.get_rng_state())
    assert threads == torch.get_num_threads()


def test_evaluate_knows_it_by_name(cube, labels):
    results = dbs.evaluate(cube, labels, "uniform", 6, classifier="cnn:steps=100", repeats=1)
    assert (results["kappa"] > 0.5).all()
