from hypothesis import given
from hypothesis import strategies as st

from dbs.scene.tiles import spans, tile_shape

sides = st.integers(1, 60_000)


@given(
    sides, sides, st.sampled_from([(1, 1), (1, 10**6), (256, 256), (512, 512)]), st.integers(2, 800)
)
def test_tiles_are_whole_blocks_of_bounded_size(height, width, block, pixel_bytes):
    tile = tile_shape((height, width), block, pixel_bytes)
    for size, unit, whole in zip(tile, block, (height, width), strict=True):
        assert size == whole or (size < whole and size % unit == 0)
    assert tile[0] * tile[1] * pixel_bytes <= 256 * 2**20


def test_a_giant_block_is_cut():
    height, width = tile_shape((20_000, 20_000), (20_000, 20_000), 400)
    assert height * width * 400 <= 256 * 2**20


def test_a_windows_tiles_stay_on_the_blocks():
    assert spans(range(5, 40), 16) == [range(5, 16), range(16, 32), range(32, 40)]
