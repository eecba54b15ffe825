"""The t-product algebra of third-order tensors, on real NumPy arrays of shape (n1, n2, n3).

A tensor is taken as an n1 × n2 matrix of tubes that run along the third axis. For a scene, that is
(y, x, band).
"""

from dbs.tensor.algebra import t_identity, t_pinv, t_product, t_svd, t_transpose, tubal_rank
from dbs.tensor.cur import t_cur

# The solver calls none of these. It works on Fourier faces, by `cur.invert_core` and `proximal`.
__all__ = ["t_cur", "t_identity", "t_pinv", "t_product", "t_svd", "t_transpose", "tubal_rank"]
