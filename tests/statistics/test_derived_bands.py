import numpy as np
import pytest

from dbs.statistics import regression


@pytest.mark.parametrize("pixels", [27, 4000], ids=["local regressions", "one regression"])
def test_distant_bands_are_found_in_the_same_round(monkeypatch, random, pixels):
    spectra, derived = random.normal(size=(pixels, 600)), np.arange(5, 600, 20)
    spectra[:, derived] = (spectra[:, derived - 1] + spectra[:, derived + 1]) / 2
    rounds, estimate = [], regression._noise_among
    monkeypatch.setattr(regression, "_noise_among", lambda *a: rounds.append(1) or estimate(*a))
    found = regression.find_derived(np.cov(spectra.T), pixels, np.ones(600))
    assert set(derived) <= set(found)
    assert len(found) < 1.5 * len(derived)
    assert len(rounds) < len(derived) / 3


@pytest.mark.parametrize(("pixels", "reach"), [(24, 3), (400, 30)])
def test_noise_is_what_least_squares_on_the_nearest_bands_leaves(random, pixels, reach):
    spectra = random.normal(size=(pixels, 30)).cumsum(axis=1)
    spectra -= spectra.mean(axis=0)
    others = [band for band in range(30) if 0 < abs(band - 12) <= reach]
    left = np.linalg.lstsq(spectra[:, others], spectra[:, 12])[1].item() / pixels
    noise = regression.estimate_noise(spectra.T @ spectra / pixels, pixels)
    assert noise[12] == pytest.approx(left, rel=1e-6)
