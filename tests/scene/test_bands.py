import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbs import InputError
from dbs.scene.bands import BandTable, format_bands, parse_bands

TABLE = BandTable.numbered(8, wavelength=[400, 500, 600, 550, 1350, 1400, 1900, 2000])


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ("1-3, 8", {1, 2, 3, 8}),
        ([2, "5–6"], {2, 5, 6}),
        (4, {4}),
        ("500-560nm;1.35 - 1.4 µm", {2, 4, 5, 6}),
        ("1890 NM", {7}),
        ("3000-4000nm", set()),
        ("", set()),
    ],
)
def test_lists(listed, expected):
    assert parse_bands(listed, TABLE, "exclude") == expected


@pytest.mark.parametrize(
    "listed", ["0", "9", "3-1", "1.5", "1340-1450", "900nm", "red", "1 2", [1.5], True]
)
def test_bad_lists_name_the_option(listed):
    with pytest.raises(InputError, match="exclude"):
        parse_bands(listed, TABLE, "exclude")


@given(st.sets(st.integers(1, 8)))
def test_formatting_is_undone_by_parsing(bands):
    assert parse_bands(format_bands(sorted(bands)), TABLE, "keep") == bands


@settings(max_examples=300)
@given(st.text("0123456789-,.: nmµe²", max_size=12) | st.text(max_size=6), st.booleans())
def test_any_text_parses_or_gets_the_products_own_error(text, has_wavelengths):
    try:
        bands = parse_bands(text, TABLE if has_wavelengths else BandTable.numbered(8), "keep")
    except InputError:
        return
    assert bands <= set(range(1, 9))
