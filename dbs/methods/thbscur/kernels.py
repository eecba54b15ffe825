"""The element-wise work of one step, fused: S, Xᵢ, the duals X̃ᵢ and the gradient step.

Only B and Vᵢ = Xᵢ + X̃ᵢ are stored; see `admm`. The dual update gives ∇ᵢB − Xᵢ = X̃ᵢ(new) − X̃ᵢ(old),
so the paper's term ∇ᵢB − Xᵢ + X̃ᵢ is 2X̃ᵢ(new) − X̃ᵢ(old), and the gradient step is

    Z = B − τ∇f(B) = B − τ·valid·(B + S − Y) + τβ Σ ∇ᵢᵀX̃ᵢ(old) − 2τβ Σ ∇ᵢᵀX̃ᵢ(new).

Only the last term waits for the new thresholds, so `update_state` stores the rest as PARTIAL, and
B is never needed on the neighbouring lines again.

Each line is one flat run of (band, position), with a margin of one position at each end, so
that every loop is long and vectorises: the next position is 1 further on, the next band `width`
further. What the loops leave in the margins is finite and never reaches a position inside.

A block's state is (line, slot, run). Thresholds come as (across, along, spectral).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.tensor.compiling import compiled, compiled_part

LOW_RANK, PARTIAL = 0, 1
BEFORE = 2  #: V across the lines, on the line before
ACROSS, ALONG, SPECTRAL = 3, 4, 5  #: V on the line itself
SLOTS = 6

#: The sums that `update_state` adds to; three variations (across, along, spectral) end them.
CHANGE, MISFIT, FIT_SQUARES, SPLIT_SQUARES, VARIATIONS = range(5)
TOTALS = VARIATIONS + 3

#: Stands for Y, which lies in [0, 1], at invalid pixels and in the margins.
UNOBSERVED = -2.0

_kernel = compiled(fastmath=True, error_model="numpy")


@compiled_part
def _clip(value: Any, bound: Any) -> Any:
    return min(max(value, -bound), bound)


@compiled_part
def _weight(observed: Any) -> Any:
    return np.float32(observed > np.float32(UNOBSERVED))


@compiled_part
def _update_sparse(
    low_rank: NDArray, stepped: NDArray, current: NDArray, observed: NDArray, lambda1: Any, tau: Any
) -> Any:
    """Equation 5: S = soft(Y − B, λ1), so that B + S − Y = clip(B − Y, ±λ1).

    The paper prints λ1/β, but λ1 is what minimises its subproblem for S. This stores B and its
    step on that term, and returns max|ΔB|, the misfit and Σ(B + S − Y)².
    """
    change = linear = squares = lambda1 - lambda1
    for i in range(len(current)):
        weight, error = _weight(observed[i]), current[i] - observed[i]
        clipped = weight * _clip(error, lambda1)
        linear += clipped * error
        squares += clipped * clipped
        change = max(change, weight * abs(current[i] - low_rank[i]))
        low_rank[i] = current[i]
        stepped[i] = current[i] - tau * clipped
    return change, linear - squares / 2, squares


@compiled_part
def _update_auxiliary(
    v: NDArray, high: NDArray, low: NDArray, observed: NDArray, bound: Any
) -> Any:
    """V ← ∇B + X̃, up to the end of `high`. Returns Σ|∇B|, and Σ(∇B − X)² for the last X.

    The next threshold parts V into equation 6's X = soft(V, θ) and the dual X̃ = V − X.
    """
    variation = squares = bound - bound
    for i in range(len(high)):
        weight, gradient, old = _weight(observed[i]), high[i] - low[i], v[i]
        v[i] = new = _clip(old, bound) + gradient
        variation += weight * abs(gradient)
        squares += weight * (new - old) * (new - old)
    return variation, squares


@compiled_part
def _add_adjoints(
    target: NDArray, base: NDArray, state: NDArray, thresholds: NDArray, width: int, rate: Any
) -> None:
    """target ← base + rate · Σ ∇ᵢᵀX̃ᵢ, where X̃ᵢ = clip(Vᵢ, ±θᵢ)."""
    before, across, along, spectral = state[BEFORE], state[ACROSS], state[ALONG], state[SPECTRAL]
    bound_across, bound_along, bound_spectral = thresholds[0], thresholds[1], thresholds[2]
    for i in range(len(target)):
        spatial = _clip(across[i], bound_across) + _clip(along[i], bound_along)
        pull = _clip(before[i], bound_across) - spatial - _clip(spectral[i], bound_spectral)
        target[i] = base[i] + rate * pull
    _add_clipped(target[1:], along, bound_along, rate)
    _add_clipped(target[width:], spectral, bound_spectral, rate)


@compiled_part
def _add_clipped(target: NDArray, v: NDArray, bound: Any, rate: Any) -> None:
    for i in range(len(target)):
        target[i] += rate * _clip(v[i], bound)


@_kernel
def update_state(
    state: NDArray,
    low_rank: NDArray,
    places: NDArray,
    observed: NDArray,
    thresholds: NDArray,
    width: int,
    constants: NDArray,
    totals: NDArray,
) -> None:
    """Bring `state` to a new B, in place, and add its valid values to `totals`.

    `places` gives each line's (previous, own, next) in `low_rank`; `constants` is (λ1, τ, τβ).
    """
    lambda1, tau, tau_beta = constants[0], constants[1], constants[2]
    stepped = np.empty_like(observed[0])
    for line in range(len(state)):
        slots, y = state[line], observed[line]
        previous, current = low_rank[places[line, 0]], low_rank[places[line, 1]]
        following = low_rank[places[line, 2]]

        change, misfit, squares = _update_sparse(slots[LOW_RANK], stepped, current, y, lambda1, tau)
        _add_adjoints(slots[PARTIAL], stepped, slots, thresholds, width, tau_beta)
        totals[CHANGE] = max(totals[CHANGE], change)
        totals[MISFIT] += misfit
        totals[FIT_SQUARES] += squares

        _update_auxiliary(slots[BEFORE], current, previous, y, thresholds[0])
        for axis, ahead in enumerate((following, current[1:], current[width:])):
            variation, squares = _update_auxiliary(
                slots[ACROSS + axis], ahead, current, y, thresholds[axis]
            )
            totals[VARIATIONS + axis] += variation
            totals[SPLIT_SQUARES] += squares


@_kernel
def gradient_step(
    state: NDArray, thresholds: NDArray, width: int, tau_beta: Any, result: NDArray
) -> None:
    """Fill `result`, (line, run), with Z = B − τ∇f(B)."""
    for line in range(len(state)):
        partial, rate = state[line, PARTIAL], -(tau_beta + tau_beta)
        _add_adjoints(result[line], partial, state[line], thresholds, width, rate)


@_kernel
def sample_v(state: NDArray, observed: NDArray, first: int, stride: int, sample: NDArray) -> int:
    """Fill `sample`, (axis, n), with |V| at the valid ones of every `stride`-th value; returns n.

    Values are counted by position, line and band. Here a line is (band, position), not one run.
    """
    lines, bands, width = observed.shape
    count = 0
    for line in range(lines):
        for position in range(1, width - 1):
            if observed[line, 0, position] > UNOBSERVED:
                passed = ((position - 1) * lines + line) * bands
                for band in range((first - passed) % stride, bands, stride):
                    for axis in range(3):
                        sample[axis, count] = abs(state[line, ACROSS + axis, band, position])
                    count += 1
    return count
