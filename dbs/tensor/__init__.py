"""Third-order tensor algebra on NumPy arrays. Tensors are (n1, n2, n3), as in the paper."""
