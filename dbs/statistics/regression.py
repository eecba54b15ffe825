"""What regressing bands on each other shows: noise, copies, and how well a few rebuild the rest.

An interpolated band has no noise of its own, and would look infinitely informative. It is known by
noise under a tenth of the median of the 61 bands around it, both absolutely and as a share of its
variance. With under four pixels per band, a band is regressed on its nearest bands only.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg.lapack import dtrtri

# Added to the correlation matrix, so that exact dependence gives tiny noise and no failure.
_NOISE_RIDGE = 1e-10
_ROUNDING = _NOISE_RIDGE / 100
# With fewer pixels per regressor than this, a regression fits the noise as well.
_PIXELS_PER_REGRESSOR = 4
_MOST_LOCAL_REGRESSORS = 64

# Copies differ by less than this share of their variance.
_COPY_TOLERANCE = 1e-9
# A derived band is this many times quieter than is usual within this many bands of it.
_TOO_QUIET = 10.0
_NEIGHBOURHOOD = 30


_LEAST_SIGNAL, _LOOK_ALIKE_RIDGE = 0.9, 1e-9
_NEARLY, _MOST_STAND_INS, _DIRECTIONS_PER_BATCH, _TINY = 0.8, 4, 64, 1e-12
# Pixels this many robust deviations brighter than the median glare, if they raise the typical
# band's variance by this factor.
_BRIGHT, _LEAST_GLARE = 2.5, 2.2
_MAD_TO_DEVIATION, _CLIPPINGS, _LEAST_SAMPLED_PIXELS = 1.48, 8, 200
_LEAST_CLEAR_SHARE, _MOST_NOISE = 0.7, 0.04


def estimate_noise(covariance: NDArray, pixels: int) -> NDArray:
    """νⱼ = 1/(T⁻¹)ⱼⱼ; with few pixels, from as many of the nearest bands as they support."""
    return _noise_among(covariance, pixels, np.arange(len(covariance)))


def _noise_among(covariance: NDArray, pixels: int, bands: NDArray) -> NDArray:
    """As if there were only these bands."""
    count, variance = len(bands), np.diag(covariance)[bands]
    supported = max(1, pixels // _PIXELS_PER_REGRESSOR)
    if supported >= count - 1:
        return variance / _diagonal_of_inverse(correlation_of(covariance[np.ix_(bands, bands)]))
    size = min(supported, _MOST_LOCAL_REGRESSORS) + 1
    starts = np.clip(np.arange(count) - size // 2, 0, count - size)
    windows = sliding_window_view(bands, size)[starts]
    correlations = correlation_of(covariance[windows[:, :, None], windows[:, None]])
    return (
        variance / _diagonal_of_inverse(correlations)[np.arange(count), np.arange(count) - starts]
    )


def _diagonal_of_inverse(correlation: NDArray) -> NDArray:
    """Of one matrix or a stack, with a ridge."""
    identity = np.eye(correlation.shape[-1])
    try:
        np.linalg.cholesky(correlation + _ROUNDING * identity)
        ridge = _NOISE_RIDGE
    except np.linalg.LinAlgError:  # Rounding has left it slightly indefinite.
        ridge = _NOISE_RIDGE - 2 * min(0.0, np.linalg.eigvalsh(correlation).min())
    lower = np.linalg.cholesky(correlation + ridge * identity)
    inverses = [dtrtri(each.T)[0] for each in lower.reshape(-1, *identity.shape)]
    return np.square(inverses).sum(axis=2).reshape(correlation.shape[:-1])


def correlation_of(covariance: NDArray) -> NDArray:
    deviation = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / (deviation[..., None] * deviation[..., None, :])


def mean_square_differences(mean: NDArray, covariance: NDArray) -> NDArray:
    """Between each pair of bands."""
    variance = np.diag(covariance)
    return variance[:, None] + variance - 2 * covariance + (mean[:, None] - mean) ** 2


def find_copies(mean: NDArray, covariance: NDArray) -> dict[int, int]:
    """For each band that repeats an earlier one, the position of the first."""
    is_same = mean_square_differences(mean, covariance) <= _COPY_TOLERANCE * np.diag(covariance)
    first = is_same.argmax(axis=1)
    return {band: int(original) for band, original in enumerate(first) if original < band}


def find_derived(covariance: NDArray, pixels: int, scales: NDArray) -> list[int]:
    """Positions of bands that were computed from others, as by interpolation.

    Such a band has no noise of its own and would look infinitely informative. Its sources look
    quiet too, and recover once it is gone; hence one band at a time in each neighbourhood.
    """
    remaining, derived = np.arange(len(covariance)), []
    while len(remaining) > 2:
        noise = _noise_among(covariance, pixels, remaining)
        # Quiet in absolute terms alone is a dark band; in relative terms alone, a bright one.
        is_suspect = _is_too_quiet(noise) & _is_too_quiet(noise / np.diag(covariance)[remaining])
        # And in physical units alone, it is one of a spectrometer with a finer gain.
        is_suspect &= _is_too_quiet(noise / scales[remaining] ** 2)
        if not is_suspect.any():
            break
        misfit = np.full(len(remaining), np.inf)
        for at in np.flatnonzero(is_suspect):
            beside = remaining[[n for n in (at - 1, at + 1) if 0 <= n < len(remaining)]]
            misfit[at] = _left_by(covariance, beside, remaining[at])
        around = sliding_window_view(
            np.pad(misfit, _NEIGHBOURHOOD, constant_values=np.inf), 2 * _NEIGHBOURHOOD + 1
        )
        is_culprit = is_suspect & (around.argmin(axis=1) == _NEIGHBOURHOOD)
        derived += remaining[is_culprit].tolist()
        remaining = remaining[~is_culprit]
    return derived


def _left_by(covariance: NDArray, beside: NDArray, band: int) -> float:
    """The variance that the adjacent bands leave: nil if it is interpolated, not if a source."""
    weights = np.linalg.lstsq(covariance[np.ix_(beside, beside)], covariance[beside, band])[0]
    return float(covariance[band, band] - weights @ covariance[beside, band])


def _is_too_quiet(values: NDArray) -> NDArray:
    size = min(len(values), 2 * _NEIGHBOURHOOD + 1)
    usual = np.median(sliding_window_view(values, size), axis=1)
    nearest_window = np.clip(np.arange(len(values)) - size // 2, 0, len(usual) - 1)
    return values * _TOO_QUIET < usual[nearest_window]


def rebuilt_share(covariance: NDArray, chosen: NDArray) -> NDArray:
    """R² of each band on the chosen ones."""
    correlation = correlation_of(covariance)
    weights = np.linalg.lstsq(correlation[np.ix_(chosen, chosen)], correlation[chosen])[0]
    return np.clip((weights * correlation[chosen]).sum(axis=0), 0, 1)


def rebuilt_signal(rebuilt: NDArray, noise_share: NDArray) -> float:
    """The share of the signal that is rebuilt, with every band scaled to unit variance.

    A band's signal is its variance less its noise, which no other band could rebuild. Noisy bands
    do not count: theirs is too uncertain.
    """
    signal = np.maximum(1 - noise_share, 0)
    signal[signal < min(_LEAST_SIGNAL, np.median(signal))] = 0
    return float(np.minimum(rebuilt, signal).sum() / signal.sum()) if signal.any() else 1.0


def gains_in_place_of(
    covariance: NDArray, directions: NDArray, chosen: NDArray
) -> tuple[NDArray, NDArray]:
    """dᵀC⁻¹d without each chosen band, and what any band adds in its place.

    `directions` is (band, d); the results are (slot, d) and (band, slot, d).
    """
    across = covariance[:, chosen]
    # Products with an inverse would lose the faint differences between all but equal bands.
    sides = np.hstack([across.T, directions[chosen], np.eye(len(chosen))])
    solved = np.linalg.solve(across[chosen], sides)
    weights, coefficients = solved[:, : len(across)].T, solved[:, len(across) : -len(chosen)]
    precision = np.diag(solved[:, -len(chosen) :])
    without = (coefficients * directions[chosen]).sum(axis=0) - coefficients**2 / precision[:, None]
    # Taking a band out gives back to the others the part of them that it alone explained.
    returned = weights / precision
    variance = (np.diag(covariance) - (weights * across).sum(axis=1))[:, None] + weights * returned
    residual = (directions - across @ coefficients)[:, None] + returned[:, :, None] * coefficients
    return without, residual**2 / np.maximum(variance, _TINY)[:, :, None]


def stand_ins(
    covariance: NDArray,
    directions: NDArray,
    chosen: NDArray,
    allowed: NDArray,
    share: float = _NEARLY,
) -> list[list[int]]:
    """Per chosen band, the allowed ones that would add this share of what it adds, best first."""
    if not len(chosen):
        return []
    batches = np.array_split(directions, -(-directions.shape[1] // _DIRECTIONS_PER_BATCH), axis=1)
    gains = np.sum([gains_in_place_of(covariance, d, chosen)[1].sum(axis=2) for d in batches], 0)
    return _best_of(gains, chosen, allowed, share)


def look_alikes(
    covariance: NDArray, noise: NDArray, chosen: NDArray, allowed: NDArray
) -> list[list[int]]:
    """As `stand_ins`, for no stated purpose: bands that hold the signal which only that one has."""
    correlation, slots = correlation_of(covariance), np.arange(len(chosen))
    signals = (correlation - np.diag(noise / np.diag(covariance)))[:, chosen]
    correlation += _LOOK_ALIKE_RIDGE * np.eye(len(noise))
    gains = [gains_in_place_of(correlation, signals[:, [s]], chosen)[1][:, s, 0] for s in slots]
    return _best_of(np.transpose(gains), chosen, allowed, _NEARLY) if gains else []


def _best_of(gains: NDArray, chosen: NDArray, allowed: NDArray, share: float) -> list[list[int]]:
    least = share * gains[chosen, np.arange(len(chosen))]
    gains[chosen] = gains[~allowed] = -1
    best = np.argsort(-gains, axis=0, kind="stable")[:_MOST_STAND_INS].T
    return [bands[gains[bands, slot] >= least[slot]].tolist() for slot, bands in enumerate(best)]


class ClearPixels(NamedTuple):
    """The ordinary pixels of a scene in which a bright minority, such as a cloud, outweighs them.

    One band rebuilds nearly all that a cloud adds, which says nothing of the ground.
    """

    pixels: int
    covariance: NDArray
    noise_share: NDArray

    def rebuilt_signal(self, chosen: NDArray) -> float:
        # A regression on few pixels fits a little by chance.
        chance = self.pixels / max(1, self.pixels - len(chosen))
        unexplained = chance * (1 - rebuilt_share(self.covariance, chosen))
        return rebuilt_signal((1 - unexplained).clip(0), self.noise_share)


def find_clear_pixels(spectra: NDArray, covariance: NDArray) -> ClearPixels | None:
    """From random (pixel, band) values, and the whole scene's covariance."""
    if len(spectra) < _LEAST_SAMPLED_PIXELS:
        return None
    scores = (spectra - spectra.mean(axis=0)) / np.sqrt(np.diag(covariance))
    rest = level = np.median(scores, axis=1)
    for _ in range(_CLIPPINGS):  # A cloud's thin edge shows once its core is gone.
        middle = np.median(rest)
        limit = middle + _BRIGHT * _MAD_TO_DEVIATION * np.median(np.abs(rest - middle))
        rest = level[level <= limit]
    variance = (ordinary := scores[level <= limit]).var(axis=0)
    if len(ordinary) < _LEAST_CLEAR_SHARE * len(scores) or not variance.all():
        return None
    if np.median(variance) * _LEAST_GLARE > 1:
        return None
    precision = np.linalg.pinv(correlation_of(covariance), hermitian=True)
    noise_share = (ordinary @ precision / np.diag(precision)).var(axis=0) / variance
    # Where the ordinary pixels are open water, it is the bright ones that hold the signal.
    is_rich = np.median(noise_share) <= _MOST_NOISE
    return ClearPixels(len(ordinary), np.cov(ordinary.T), noise_share) if is_rich else None
