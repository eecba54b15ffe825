"""A table of spectra through the command line."""

import pandas as pd
import pytest

from tests.support import wavelengths


@pytest.mark.parametrize(("ending", "separator"), [("csv", ","), ("tsv", "\t")])
def test_the_reduced_table_has_the_chosen_columns_and_the_others(
    run, cube, tmp_path, ending, separator
):
    table = pd.DataFrame(cube[:3].reshape(-1, 24), columns=[f"{nm:g}" for nm in wavelengths(24)])
    table.insert(0, "leaf", [f"leaf {n}" for n in range(len(table))])
    table.to_csv(tmp_path / "in.csv", index=False)
    output = tmp_path / f"out.{ending}"
    bands = run("select", tmp_path / "in.csv", "-k", 3, "--json", "-o", output).json()["bands"]
    expected = table.iloc[:, [0, *bands]]
    pd.testing.assert_frame_equal(pd.read_csv(output, sep=separator), expected, check_dtype=False)
