"""The tasks of one step. On a cluster all are pure, so that a lost result can be computed again."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from dbs.arrays import Array
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver import kernels
from dbs.methods.thbscur.solver.cross import COLUMNS, Strip
from dbs.tensor.cur import CoreInverse, invert_core
from dbs.tensor.proximal import tail_of

# A few lines at a time go from product to FFT to kernel, while they are still in cache.
_VALUES_PER_BATCH = 400_000
# Squares of larger values leave the range of float32.
_OVERFLOWING = 1e15


class Tally(NamedTuple):
    """What the valid values of one strip, or of several, add to a step's record."""

    values: int
    totals: Array  #: as in `kernels`, with the axes in the order (y, x, band)
    sample: Array  #: (axis, n) magnitudes of V, from which thresholds are estimated


class State(NamedTuple):
    slots: Array  #: (line, slot, band, position); see `kernels`
    tally: Tally | None  #: None once read back from a checkpoint


def transform_observed(observed: Array, mean: Array) -> Array:
    """The Fourier faces of Y on a strip, as (face, line, position)."""
    filled = np.where(observed > kernels.UNOBSERVED, observed, mean.astype(observed.dtype)[:, None])
    return _to_faces(filled)


def transform_descended(
    state: State, strip: Strip, thresholds: Array, parameters: SolverParameters
) -> Array:
    """The Fourier faces of Z = B − τ∇f(B) on a strip, as (face, line, position)."""
    lines, _, bands, width = state.slots.shape
    dtype = state.slots.dtype
    faces = np.empty((bands // 2 + 1, lines, width - 2), np.result_type(dtype, 1j))
    with np.errstate(over="ignore", invalid="ignore"):
        bounds = _turned(thresholds, strip).astype(dtype)
        tau_beta = dtype.type(parameters.step * parameters.beta)
        for batch in _batches(lines, bands * width):
            descended = np.empty_like(state.slots[batch, 0])
            kernels.descend(_runs(state.slots[batch]), bounds, width, tau_beta, _runs(descended))
            faces[:, batch] = _to_faces(descended)
    return faces


def cut(faces: Array, panel: Strip) -> Array:
    """A panel's faces, from those of the whole patch."""
    return (faces.mT if panel.axis == COLUMNS else faces)[:, panel.lines]


def take_positions(faces: Array, positions: Array) -> Array:
    return faces.take(positions, axis=2)


def join_positions(parts: list[Array]) -> Array:
    return np.concatenate(parts, axis=2)


def invert_crossings(parts: list[Array], rank: int, previous: CoreInverse | None) -> CoreInverse:
    """U⁺, from the row panel's faces at the sampled columns."""
    core = join_positions(parts)
    if not np.abs(core).max() < _OVERFLOWING:
        raise OverflowError("the solver's core is no longer finite")
    return invert_core(core, rank, previous)


def project(faces: Array, inverse: CoreInverse, strip: Strip) -> Array:
    """A strip's part of one factor of B, as (face, rank, position)."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (inverse.of_columns if strip.axis == COLUMNS else inverse.of_rows) @ faces


def multiply(across: Array, along: Array, band_count: int) -> Array:
    """B as (line, band, position), from the factor on those lines and that on those positions."""
    return _multiply_real(across, _as_real_matrices(along), band_count)


def _as_real_matrices(factor: Array) -> Array:
    """Each row z followed by i·z, with real and imaginary parts side by side."""
    faces, rank, _ = factor.shape
    pairs = np.ascontiguousarray(np.stack([factor, 1j * factor], axis=2))
    return pairs.view(factor.real.dtype).reshape(faces, 2 * rank, -1)


def _multiply_real(across: Array, along: Array, band_count: int) -> Array:
    # OpenBLAS's complex product is slower at this size, and leaves the vector registers in a
    # state that halves the speed of the FFT after it.
    product = (np.ascontiguousarray(across.mT).view(along.dtype) @ along).view(across.dtype)
    return scipy.fft.irfft(product.transpose(1, 0, 2), band_count, axis=1, norm="forward")


def advance(
    state: State | None,
    observed: Array,
    strip: Strip,
    across: Array,
    places: Array,
    along_parts: list[Any],
    thresholds: Array,
    parameters: SolverParameters,
    sample_stride: int,
    in_place: bool,
) -> State:
    """The state once B has the given factors; with no earlier state, Vᵢ = ∇ᵢB.

    `in_place` writes over `state`: touching fresh memory costs as much as the arithmetic.
    """
    lines, bands, width = observed.shape
    dtype, along = observed.dtype, _as_real_matrices(_with_margins(*along_parts))
    if state is None:
        new = np.zeros((lines, kernels.SLOTS, bands, width), dtype)
    else:
        new = state.slots if in_place else state.slots.copy()
    totals, tau = np.zeros(kernels.TOTALS), parameters.step
    with np.errstate(over="ignore", invalid="ignore"):
        bounds = _turned(thresholds, strip).astype(dtype)
        constants = np.array([parameters.lambda1, tau, tau * parameters.beta], dtype)
        for batch in _batches(lines, bands * width):
            first, last = places[batch].min(), places[batch].max()
            low_rank = _multiply_real(across[:, :, first : last + 1], along, bands)
            kernels.advance(
                _runs(new[batch]),
                _runs(low_rank),
                places[batch] - first,
                _runs(observed[batch]),
                bounds,
                width,
                constants,
                totals,
            )
    totals[kernels.VARIATIONS :] = _turned(totals[kernels.VARIATIONS :], strip)
    sample = _turned(_sample_splits(new, observed, strip, sample_stride), strip)
    return State(new, Tally(bands * int(np.count_nonzero(_valid(observed))), totals, sample))


def tally_of(state: State) -> Tally | None:
    return state.tally


def merge_tallies(tallies: list[Tally]) -> Tally:
    values, parts, samples = zip(*tallies, strict=True)
    totals = np.sum(parts, axis=0)
    totals[kernels.CHANGE] = max(part[kernels.CHANGE] for part in parts)
    return Tally(sum(values), totals, np.concatenate(samples, axis=1))


def tail(state: State, observed: Array, axis: int, threshold: float) -> Array:
    """The sum and number of a row strip's valid |V| above `threshold`, for one axis."""
    magnitudes = np.abs(state.slots[:, kernels.ACROSS + axis]) * _valid(observed)[:, None]
    return np.array(tail_of(magnitudes)(threshold))


def products(state: State, observed: Array, mean: Array) -> Array:
    """Σ (b − mean)(b − mean)ᵀ of B's valid pixels, bordered by Σ (b − mean) and their number."""
    _, bands, width = observed.shape
    total, shifted = np.zeros((bands + 1, bands + 1)), np.ones((bands + 1, width), observed.dtype)
    for line, valid in zip(state.slots[:, kernels.LOW_RANK], _valid(observed), strict=True):
        np.subtract(line, mean.astype(observed.dtype)[:, None], out=shifted[:-1])
        pixels = shifted * valid
        total += pixels @ pixels.T
    return total


def add(parts: list[Array]) -> Array:
    return np.sum(parts, axis=0)


def _with_margins(before: Array | None, own: Array, after: Array | None) -> Array:
    """At the scene's edge the end position is repeated, which makes that difference zero."""
    ends = own[:, :, :1] if before is None else before, own[:, :, -1:] if after is None else after
    return join_positions([ends[0], own, ends[1]])


def _to_faces(lines: Array) -> Array:
    # The forward transform takes the 1/n, as it sees a third of the lines that the inverse does.
    return scipy.fft.rfft(lines[..., 1:-1].transpose(1, 0, 2), axis=0, norm="forward")


def _valid(observed: Array) -> Array:
    """(line, position); False in the margins."""
    return observed[:, 0] > kernels.UNOBSERVED


def _runs(array: Array) -> Array:
    """A view with band and position as one axis, as the kernels take it."""
    return array.reshape(*array.shape[:-2], -1)


def _batches(lines: int, values_per_line: int) -> Iterator[slice]:
    size = max(1, _VALUES_PER_BATCH // values_per_line)
    return (slice(start, start + size) for start in range(0, lines, size))


def _sample_splits(slots: Array, observed: Array, strip: Strip, stride: int) -> Array:
    """|V| at every `stride`-th value of the panel, counted so that no cut into strips shows."""
    lines, bands, width = observed.shape
    skipped = strip.span.start * lines * bands
    counted = np.arange(-skipped % stride, len(strip.span) * lines * bands, stride)
    position, line, band = np.unravel_index(counted, (len(strip.span), lines, bands))
    flat = (line * kernels.SLOTS * bands + band) * width + position + 1
    flat = flat[_valid(observed)[line, position + 1]]
    return np.abs(
        slots.take(flat + bands * width * np.arange(kernels.ACROSS, kernels.SLOTS)[:, None])
    )


def _turned(per_axis: Array, strip: Strip) -> Array:
    """Swap between the scene's (y, x, band) and a strip's (across, along, spectral)."""
    return per_axis[[1, 0, 2]] if strip.axis == COLUMNS else per_axis
