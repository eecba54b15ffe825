"""The iteration on the whole cube, as the paper writes it. Shares no code with dbs."""

import numpy as np
from scipy.optimize import brentq


def grad(u, axis):
    return np.diff(u, axis=axis, append=u.take([-1], axis))


def grad_t(v, axis):
    return -np.diff(np.delete(v, -1, axis), axis=axis, prepend=0, append=0)


def g3dtv(u, p, valid=...):
    return sum(np.abs(grad(u, axis)[valid]).sum() ** p for axis in range(3))


def soft(v, theta):
    return np.sign(v) * np.maximum(np.abs(v) - theta, 0)


def prox(v, weight, p, valid):
    if p == 1:
        return soft(v, weight)
    size = np.abs(v[valid])

    def equation(theta):
        return theta - p * weight * np.maximum(size - theta, 0).sum() ** (p - 1)

    return soft(v, brentq(equation, 0, size.max(), xtol=1e-16))


def t_cur(z, rows, columns, rank):
    c, r = z[:, columns], z[rows]
    u = (c[rows] + r[:, columns]) / 2
    c, u, r = (np.fft.fft(part, axis=2) for part in (c, u, r))
    faces = []
    for face in range(z.shape[2]):
        left, sigma, right = np.linalg.svd(u[:, :, face])
        inverse = right[:rank].conj().T @ np.diag(1 / sigma[:rank]) @ left[:, :rank].conj().T
        faces.append(c[:, :, face] @ inverse @ r[:, :, face])
    return np.fft.ifft(np.stack(faces, axis=2), axis=2).real


def solve(y, valid, rows, columns, *, rank, lambda1, lambda2, beta, tau, p, steps):
    """B, S and the history, for y in [0, 1] as (y, x, band)."""
    y = np.where(valid[:, :, None], y, y[valid].mean(axis=0))
    b = t_cur(y, rows, columns, rank)
    s = soft(y - b, lambda1)
    x = [prox(grad(b, i), lambda2 / beta, p, valid) for i in range(3)]
    dual = [grad(b, i) - x[i] for i in range(3)]
    history = []
    for _ in range(steps):
        gradient = valid[:, :, None] * (b + s - y)
        gradient += beta * sum(grad_t(grad(b, i) - x[i] + dual[i], i) for i in range(3))
        last, b = b, t_cur(b - tau * gradient, rows, columns, rank)
        s = soft(y - b, lambda1)
        split = np.array([(grad(b, i) - x[i])[valid] for i in range(3)])
        x = [prox(grad(b, i) + dual[i], lambda2 / beta, p, valid) for i in range(3)]
        dual = [dual[i] + grad(b, i) - x[i] for i in range(3)]

        fit = (b + s - y)[valid]
        objective = (fit**2).sum() / 2 + lambda1 * np.abs(s[valid]).sum()
        objective += lambda2 * g3dtv(b, p, valid)
        history.append(
            {
                "objective": objective / fit.size,
                "fit_residual": np.sqrt((fit**2).mean()),
                "split_residual": np.sqrt((split**2).mean()),
                "change": np.abs(b - last)[valid].max(),
            }
        )
    return b, s, history
