"""Truth for a table of spectra: joined by ids, grouped, and drawn whatever the rows' order."""

import numpy as np
import pandas as pd
import pytest

from dbs.errors import DbsWarning, InputError
from dbs.io.opening import open_within_file
from dbs.io.truth.samples import LABELS, VALUES
from dbs.scene.scene import Scene
from tests.io.truth.test_groups import named
from tests.io.truth.test_truth import draw

SPECTRA = pd.DataFrame(np.random.default_rng(0).random((12, 3)), columns=["500", "600", "700"])
FAT = pd.Series(np.arange(12) + 0.5, name="fat")
NAMES = [f"s{at}" for at in range(12)]
SHUFFLE = np.random.default_rng(1).permutation(12)
DATES = pd.date_range("2024-05-01", periods=13).astype(str)
PLOTS = {"plot": np.arange(12) // 3, "leaf": np.arange(12) % 3}


def of_rows(spectra, truth, kind=VALUES, **options):
    return draw(truth, kind, scene=Scene.of(spectra), **options)


def fat_by_row(spectra, truth, **options):
    samples = of_rows(spectra, truth, **options)
    assert samples.names == ["fat"]
    return dict(zip(samples.places[:, 0].tolist(), samples.answers[:, 0], strict=True))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"id": NAMES}, {"Sample": NAMES}),
        ({"Sample_ID": range(100, 112)}, {"sample id": [f"0{n}" for n in range(100, 112)]}),
        ({"id": range(100, 112)}, {"lab number": range(100, 112)}),
        ({"Sample": range(1, 13)}, {"Sample_ID": range(1, 13)}),
        (PLOTS, PLOTS),
        (PLOTS | {"by": list("ab") * 6}, PLOTS | {"by": list("aabb") * 3}),
        (PLOTS | {"no": range(12)}, PLOTS | {"no": np.argsort(SHUFFLE)}),
        ({"site": "north", "id": NAMES},) * 2,
    ],
)
@pytest.mark.parametrize("form", ["columns", "index", "file"])
def test_tables_join_by_their_ids(tmp_path, ours, theirs, form):
    truth = FAT.to_frame().assign(**theirs).iloc[SHUFFLE].reset_index(drop=True)
    if form == "index":
        truth = truth.set_index(list(theirs))["fat"]
    elif form == "file":
        truth.to_csv(truth := tmp_path / "lab.csv", index=False)
    assert fat_by_row(SPECTRA.assign(**ours), truth, column="fat") == FAT.to_dict()


def test_ids_outrank_a_column_that_counts_the_rows():
    truth = FAT.to_frame().assign(id=NAMES).iloc[SHUFFLE].assign(no=range(12))
    assert fat_by_row(SPECTRA.assign(no=range(12), id=NAMES), truth, column="fat") == FAT.to_dict()


def test_a_series_is_aligned_by_its_index():
    by_name = FAT.set_axis(NAMES).iloc[SHUFFLE]
    assert fat_by_row(SPECTRA.set_axis(NAMES), by_name) == FAT.to_dict()
    assert fat_by_row(SPECTRA[::-1], FAT.iloc[SHUFFLE]) == dict(enumerate(FAT[::-1]))
    with pytest.warns(DbsWarning, match="2 of the 12 spectra have no row"):
        assert fat_by_row(SPECTRA, FAT[2:]) == FAT[2:].to_dict()


def test_what_has_no_shared_ids_pairs_by_position():
    shuffled, in_order = FAT.iloc[SHUFFLE], dict(enumerate(FAT[SHUFFLE]))
    assert fat_by_row(SPECTRA.to_numpy()[SHUFFLE], shuffled) == in_order
    assert fat_by_row(SPECTRA.iloc[SHUFFLE], shuffled) == in_order
    assert fat_by_row(SPECTRA, FAT.set_axis(range(1, 13))) == FAT.to_dict()
    # One side's index was made anew, as when spectra come back from a scaler.
    for spectra, truth in (
        (SPECTRA.iloc[SHUFFLE], shuffled.set_axis(range(12))),
        (SPECTRA, shuffled),
    ):
        with pytest.warns(DbsWarning, match="index .* paired by position"):
            assert fat_by_row(spectra, truth) == in_order
    others = FAT.to_frame().assign(id=[name.upper() for name in NAMES])
    with pytest.warns(DbsWarning, match="differ in 'id'"):
        assert fat_by_row(SPECTRA.assign(id=NAMES), others) == FAT.to_dict()


def test_a_blank_line_is_an_empty_cell_only_if_the_rows_need_it(tmp_path):
    lines, file = ["fat", *map(str, FAT)], tmp_path / "fat.csv"
    file.write_text("\n".join([*lines[:5], "", *lines[5:]]))
    assert fat_by_row(SPECTRA, file) == FAT.to_dict()
    file.write_text("\n".join([*lines[:5], "", *lines[6:]]))
    assert fat_by_row(SPECTRA, file) == FAT.drop(4).to_dict()


def test_indexes_that_only_count_rows_join_nothing():
    with pytest.raises(InputError, match="11 rows and the table 12"):
        of_rows(SPECTRA, FAT.drop(5).reset_index(drop=True))
    stacked = SPECTRA.set_axis([*range(6)] * 2)
    assert fat_by_row(stacked, FAT.iloc[SHUFFLE]) == dict(enumerate(FAT[SHUFFLE]))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"plot": list("abc") * 4}, {"plot": sorted("abc" * 4)}),
        ({"id": range(12)}, {"id": range(1, 13)}),
        ({"date": DATES[:-1]}, {"date": DATES[1:]}),
        ({"file": [f"{name}.asd" for name in NAMES]}, {"sample": NAMES}),
        ({"name": range(1, 13)}, {"sample": SHUFFLE + 1}),
    ],
)
def test_ids_that_cannot_join_the_rows_are_named(ours, theirs):
    truth = FAT.to_frame().assign(**theirs)
    with pytest.warns(DbsWarning, match=f"differ in '{next(iter(theirs))}'.* by position"):
        assert fat_by_row(SPECTRA.assign(**ours), truth, column="fat") == FAT.to_dict()


def test_a_column_may_hold_lists():
    spectra = SPECTRA.assign(tags=[["dry", at % 2] for at in range(12)])
    assert fat_by_row(spectra, FAT) == fat_by_row(spectra.assign(fat=FAT), "fat") == FAT.to_dict()


def test_a_column_that_is_passed_over_for_a_remark_is_named():
    truth = FAT.to_frame().assign(ash=["<0.05", *FAT[1:]])
    with pytest.warns(DbsWarning, match="'ash' holds text such as '<0.05'"):
        assert fat_by_row(SPECTRA, truth) == FAT.to_dict()


def test_replicates_share_a_row_and_are_the_groups():
    truth = pd.DataFrame({"leaf": list("dcbz"), "fat": [4.0, 3, 2, 9]})
    with pytest.warns(DbsWarning, match="3 of the 12 spectra .* 1 of the 4 rows"):
        samples = of_rows(SPECTRA.assign(leaf=list("abcd") * 3), truth)
    assert samples.answers[:, 0].tolist() == [2, 3, 4] * 3
    assert (samples.grouping, named(samples).tolist()) == ("groups", list("bcd") * 3)


@pytest.mark.parametrize("form", ["own column", "truth's column", "list", "series", "file"])
def test_groups_in_each_form(tmp_path, form):
    plants = pd.Series(np.arange(12) // 4, NAMES, name="plant")
    spectra, truth, groups = SPECTRA.set_axis(NAMES), FAT.set_axis(NAMES).to_frame(), "plant"
    if form == "own column":
        spectra = spectra.assign(plant=plants)
    elif form == "truth's column":
        truth = truth.assign(plant=plants).iloc[SHUFFLE]
    elif form == "file":
        plants.iloc[SHUFFLE].rename_axis("id").to_csv(groups := tmp_path / "plants.csv")
    else:
        groups = plants.tolist() if form == "list" else plants.iloc[SHUFFLE]
    samples = of_rows(spectra, truth, groups=groups)
    assert (samples.names, named(samples).tolist()) == (["fat"], list("000011112222"))


@pytest.mark.parametrize("kind", [LABELS, VALUES])
def test_the_order_of_the_rows_changes_neither_samples_nor_keys(kind):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((300, 3)), columns=SPECTRA.columns)
    table = table.assign(n=random.integers(0, 2, 300), plant=random.integers(0, 40, 300))
    draws = []
    for rows in table, table.sample(frac=1, random_state=0):
        samples = of_rows(rows, "n", kind, most=100, groups="plant")
        ids = rows.index[samples.places[:, 0]]
        draws.append(sorted(zip(samples.keys, ids, samples.groups, strict=True)))
    assert len(draws[0]) == 100
    assert draws[0] == draws[1]


def test_a_window_of_a_table_is_cut_from_its_truth(tmp_path):
    SPECTRA.assign(id=NAMES).to_csv(tmp_path / "a.csv", index=False)
    part = open_within_file(tmp_path / "a.csv", window=(0, 4, 1, 5))
    for truth in FAT, FAT[4:9].reset_index(drop=True), FAT.set_axis(NAMES).iloc[SHUFFLE]:
        assert fat_by_row(part, truth) == dict(enumerate(FAT[4:9]))


def test_names_that_look_the_same_are_one_class():
    labels = ["red oak", "red\xa0oak", "ch\xeane", "che\u0302ne"] * 3
    assert of_rows(SPECTRA, labels, LABELS).names == ["ch\xeane", "red oak"]


def test_ids_in_another_case_and_order_are_warned_of():
    spectra, truth = (
        SPECTRA.assign(id=NAMES),
        FAT.to_frame().assign(sample=[*map(str.upper, NAMES)]),
    )
    assert fat_by_row(spectra, truth) == FAT.to_dict()
    with pytest.warns(DbsWarning, match="differ in 'sample'"):
        fat_by_row(spectra, truth[::-1].reset_index(drop=True))
