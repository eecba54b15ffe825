import numpy as np
import pytest

import dbs
from tests.support import make_cube


def rebuilt_signal(cube, chosen):
    """By regression on the pixels themselves."""
    spectra = cube.reshape(-1, cube.shape[2]).astype(float)
    spectra = (spectra - spectra.mean(axis=0)) / spectra.std(axis=0)

    def explained(band, by):
        weights = np.linalg.lstsq(spectra[:, by], spectra[:, band])[0]
        return (spectra[:, by] @ weights).var()

    bands = range(cube.shape[2])
    signal = np.array([explained(j, np.delete(bands, j)) for j in bands])
    rebuilt = np.minimum([explained(j, chosen) for j in bands], signal)
    return rebuilt[signal >= 0.9].sum() / signal[signal >= 0.9].sum()


@pytest.mark.parametrize("method", ["thbscur", "uniform"])
def test_auto_is_the_fewest_bands_that_rebuild_enough(method):
    cube = make_cube()
    auto = dbs.select_bands(cube, "auto", method=method)
    *fewer, same = dbs.select_bands(cube, range(1, auto.k + 1), method=method)
    assert (auto.bands, auto.params["k"]) == (same.bands, "auto")
    assert rebuilt_signal(cube, auto.indices) >= 0.995
    assert max(rebuilt_signal(cube, selection.indices) for selection in fewer) < 0.995


def test_auto_keeps_the_kept_bands(cube):
    assert dbs.select_bands(cube, "auto", keep="1-12").bands[:12] == list(range(1, 13))


def test_auto_on_the_command_line_and_in_a_job(run, geotiff, tmp_path):
    chosen = run("select", geotiff, "-k", "auto", "--json").json()
    (tmp_path / "job.toml").write_text('scenes = "*.tif"\nk = "auto"\n[output]\nfolder = "out"')
    assert (
        run("run", tmp_path / "job.toml", "--json").json()["scenes"][0]["bands"] == chosen["bands"]
    )
    assert "'auto'" in run("select", geotiff, "-k", "many").refusal()
