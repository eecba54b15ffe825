"""Targets as instruments and libraries save them, and their units."""

import numpy as np
import pandas as pd
import pytest

import dbs
from dbs.errors import DbsWarning, InputError
from dbs.io.truth.targets import check_targets, read_targets
from dbs.scene.bands import BandTable

NM = np.arange(500.0, 1000, 50)
BANDS = BandTable.numbered(len(NM), wavelength=NM)
TARGET = np.array([5, 8, 6, 4, 20, 40, 45, 46, 44, 42]) / 100
MEAN = np.linspace(0.1, 0.3, len(NM))


def rows(delimiter, *columns):
    return "".join(delimiter.join(f"{x:g}" for x in row) + "\n" for row in np.transpose(columns))


NOTES = "".join(f"Setting {number}: 1,2,3\n" for number in range(25))
FILES = {
    "a.sed": NOTES
    + "Data:\nWvl\tNorm. DN (Ref.)\tNorm. DN (Target)\tReflect. %\n"
    + rows("\t", NM, NM, NM * TARGET, TARGET * 100),
    "ratio.sed": "Data:\nWvl\tReflect. [1.0]\n" + rows("\t", NM, TARGET),
    "a.sig": "/*** Spectra Vista SIG Data ***/\ntemp= 30.1, 5.2, 9.9\ndata= \n"
    + rows("  ", NM, NM, NM * TARGET, TARGET * 100),
    "aster.txt": "Name: Oak\nDescription: A leaf, picked\nin 1998\nFirst Column: X\n"
    + "X Units: Wavelength (micrometers)\nY Units:Reflectance (percentage)\n\n"
    + rows(" ", NM / 1000, TARGET * 100),
    "plot.txt": "ENVI ASCII Plot File [Tue]\nColumn 1: X Axis\nColumn 2: oak~~3\n"
    + rows("   ", NM, TARGET),
    "bare.csv": rows(",", NM, TARGET),
    "pairs.csv": "Scans,10\nSample,oak\nnm,oak\n" + rows(",", NM, TARGET),
    "scaled.csv": "Scale factor: 10000\nnm,oak\n" + rows(",", NM, TARGET * 1e4),
    "times.csv": "nm,Reflectance x 10000\n" + rows(",", NM, TARGET * 1e4),
    "units.csv": "Wavelength,oak\nnm,%\n" + rows(",", NM, TARGET * 100),
    "share.csv": "nm,clay 50%\n" + rows(",", NM, TARGET),
    "remarks.csv": "nm,oak,flag\n" + rows(",", NM, TARGET).replace("\n", ",ok\n"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_a_target_and_a_table(tmp_path, name):
    (path := tmp_path / name).write_text(FILES[name])
    np.testing.assert_allclose(read_targets(path, BANDS, None, mean=MEAN)[1], [TARGET])
    scene = dbs.open_scene(path)
    np.testing.assert_allclose(scene["wavelength"], NM)
    np.testing.assert_allclose(scene.values.ravel() / scene.values.max(), TARGET / TARGET.max())


def test_each_spectrum_may_have_its_own_wavelengths(tmp_path):
    text = "Wavelength\tash\tWavelength\toak\n" + rows("\t", NM + 9, MEAN, NM, TARGET)
    (tmp_path / "a.txt").write_text(text + "2000\t1\t\t\n")
    np.testing.assert_allclose(read_targets(tmp_path / "a.txt", BANDS, "oak")[1], [TARGET])


def test_a_targets_spread_and_fill_are_no_reflectance():
    table = pd.DataFrame({"nm": NM, "mean": np.where(NM == 600, -9999, TARGET), "Std Dev": 0.01})
    with pytest.warns(DbsWarning) as said:
        names, spectra = read_targets(table, BANDS, None)
    assert (names, len(said)) == (["mean"], 2)
    np.testing.assert_allclose(spectra, [np.where(NM == 600, np.nan, TARGET)])


def test_a_value_for_each_band(tmp_path):
    np.save(tmp_path / "a.npy", TARGET)
    np.savetxt(tmp_path / "a.txt", TARGET)
    for target in (TARGET[:, None], tmp_path / "a.npy", tmp_path / "a.txt"):
        np.testing.assert_allclose(read_targets(target, BANDS, None)[1], [TARGET])


def in_per_cent(values):
    return pd.DataFrame({"nm": NM, "Reflectance (%)": values})


@pytest.mark.parametrize("darkness", [1, 20])
@pytest.mark.parametrize("scale", [1, 100])
def test_per_cent_follows_the_scene(scale, darkness):
    found = read_targets(in_per_cent(TARGET * 100 / darkness), BANDS, None, mean=MEAN * scale)
    np.testing.assert_allclose(found[1], [TARGET * scale / darkness])


@pytest.mark.parametrize(
    ("written", "scale", "told"), [(100, 1e4, "rescaled"), (1, 1, "ignored"), (1e4, 1e4, "ignored")]
)
def test_a_guess_at_the_unit_is_told(written, scale, told):
    with pytest.warns(DbsWarning, match=told):
        found = read_targets(in_per_cent(TARGET * written), BANDS, None, mean=MEAN * scale)
    np.testing.assert_allclose(found[1], [TARGET * scale])


@pytest.mark.parametrize("factor", [1e-4, 1e-2, 1e2, 1e4])
def test_a_target_in_other_units_is_told(factor):
    check_targets(np.array([TARGET * 2, TARGET / 10]), MEAN, MEAN)
    with pytest.warns(DbsWarning, match="physical units"):
        check_targets(np.array([TARGET, TARGET * factor]), MEAN, MEAN)


@pytest.mark.parametrize("name", ["Alunit GDS84", "alunite"])
def test_a_wrong_name_gets_the_nearest_of_many(name):
    names = [*(f"Olivine sample {number}" for number in range(200)), "Alunite GDS84"]
    library = pd.DataFrame({"nm": NM} | dict.fromkeys(names, TARGET))
    with pytest.raises(InputError, match="of 201, the nearest are 'Alunite GDS84'") as caught:
        read_targets(library, BANDS, name)
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    "series",
    [
        pd.Series(TARGET, NM)[::-1],
        pd.Series(TARGET, [f"{nm:g} nm" for nm in NM])[::-1],
        pd.Series(np.interp(np.arange(500, 1000), NM, TARGET), range(500, 1000)),
        pd.Series(TARGET, range(600, 610)),
        pd.Series(TARGET),
    ],
)
def test_a_series_goes_by_its_wavelengths_if_it_has_them(series):
    assert read_targets(series, BANDS, None)[1][0] == pytest.approx(TARGET)
