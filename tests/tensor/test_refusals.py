from functools import partial

import numpy as np
import pytest

from dbs import InputError, tensor

GOOD = np.ones((3, 3, 4))
CALLS = [
    partial(tensor.t_product, GOOD),
    partial(tensor.t_product, b=GOOD),
    partial(tensor.t_cur, rows=[0], columns=[0], rank=1),
    *(tensor.t_pinv, tensor.t_svd, tensor.t_transpose, tensor.tubal_rank),
]


@pytest.mark.parametrize("call", CALLS)
def test_what_is_no_finite_real_tensor_is_refused(call):
    for wrong in GOOD[0], GOOD[:0], GOOD * 1j, GOOD * np.nan, np.ma.masked_equal(GOOD, 1), "text":
        with pytest.raises(InputError, match="tensor"):
            call(wrong)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(tensor.t_product, GOOD, GOOD[:2]), "no t-product"),
        (partial(tensor.t_svd, GOOD, -1), "rank"),
        (partial(tensor.t_identity, 2, 0), "depth"),
        (partial(tensor.t_cur, GOOD, [0], [0], 0), "rank"),
        (partial(tensor.t_cur, GOOD, [], [0], 1), "rows"),
        (partial(tensor.t_cur, GOOD, [0], [3], 1), "columns"),
    ],
)
def test_an_argument_that_does_not_fit_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
