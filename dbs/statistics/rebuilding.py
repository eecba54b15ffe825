"""How well chosen bands rebuild the others, by linear regression. Needs no labels."""

from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.statistics.noise import correlation_of

_LEAST_SIGNAL, _RIDGE = 0.9, 1e-9
_NEARLY, _MOST_STAND_INS, _DIRECTIONS_PER_BATCH, _TINY = 0.8, 4, 64, 1e-12
# Pixels this many robust deviations brighter than the median glare, if they raise the typical
# band's variance by this factor.
_BRIGHT, _LEAST_GLARE = 2.5, 2.2
_MAD_TO_DEVIATION, _CLIPPINGS, _LEAST_SPECIMENS = 1.48, 8, 200
_LEAST_GROUND, _MOST_NOISE = 0.7, 0.04


def rebuilt_share(covariance: Array, chosen: Array) -> Array:
    """R² of each band on the chosen ones."""
    correlation = correlation_of(covariance)
    weights = np.linalg.lstsq(correlation[np.ix_(chosen, chosen)], correlation[chosen])[0]
    return np.clip((weights * correlation[chosen]).sum(axis=0), 0, 1)


def rebuilt_signal(rebuilt: Array, noise_share: Array) -> float:
    """The share of the signal that is rebuilt, with every band scaled to unit variance.

    A band's signal is its variance less its noise, which no other band could rebuild. Noisy bands
    do not count: theirs is too uncertain.
    """
    signal = np.maximum(1 - noise_share, 0)
    signal[signal < min(_LEAST_SIGNAL, np.median(signal))] = 0
    return float(np.minimum(rebuilt, signal).sum() / signal.sum()) if signal.any() else 1.0


def gains_in_place_of(covariance: Array, directions: Array, chosen: Array) -> tuple[Array, Array]:
    """dᵀC⁻¹d without each chosen band, and what any band adds in its place.

    `directions` is (band, d); the results are (slot, d) and (band, slot, d).
    """
    across = covariance[:, chosen]
    inverse = np.linalg.inv(across[chosen])
    weights, own, precision = across @ inverse, inverse @ directions[chosen], np.diag(inverse)
    without = (own * directions[chosen]).sum(axis=0) - own**2 / precision[:, None]
    # Taking a band out gives back to the others the part of them that it alone explained.
    returned = weights / precision
    variance = (np.diag(covariance) - (weights * across).sum(axis=1))[:, None] + weights * returned
    residual = (directions - across @ own)[:, None] + returned[:, :, None] * own
    return without, residual**2 / np.maximum(variance, _TINY)[:, :, None]


def stand_ins(
    covariance: Array, directions: Array, chosen: Array, allowed: Array, share: float = _NEARLY
) -> list[list[int]]:
    """Per chosen band, the allowed ones that would add this share of what it adds, best first."""
    if not len(chosen):
        return []
    batches = np.array_split(directions, -(-directions.shape[1] // _DIRECTIONS_PER_BATCH), axis=1)
    gains = np.sum([gains_in_place_of(covariance, d, chosen)[1].sum(axis=2) for d in batches], 0)
    return _best_of(gains, chosen, allowed, share)


def look_alikes(covariance: Array, noise: Array, chosen: Array, allowed: Array) -> list[list[int]]:
    """As `stand_ins`, for no stated purpose: bands that hold the signal which only that one has."""
    correlation, slots = correlation_of(covariance), np.arange(len(chosen))
    signals = (correlation - np.diag(noise / np.diag(covariance)))[:, chosen]
    correlation += _RIDGE * np.eye(len(noise))
    gains = [gains_in_place_of(correlation, signals[:, [s]], chosen)[1][:, s, 0] for s in slots]
    return _best_of(np.transpose(gains), chosen, allowed, _NEARLY) if gains else []


def _best_of(gains: Array, chosen: Array, allowed: Array, share: float) -> list[list[int]]:
    least = share * gains[chosen, np.arange(len(chosen))]
    gains[chosen] = gains[~allowed] = -1
    best = np.argsort(-gains, axis=0, kind="stable")[:_MOST_STAND_INS].T
    return [bands[gains[bands, slot] >= least[slot]].tolist() for slot, bands in enumerate(best)]


class Ground(NamedTuple):
    """The ordinary pixels of a scene in which a bright minority, such as a cloud, outweighs them.

    One band rebuilds nearly all that a cloud adds, which says nothing of the ground.
    """

    pixels: int
    covariance: Array
    noise_share: Array

    def rebuilt_signal(self, chosen: Array) -> float:
        # A regression on few pixels fits a little by chance.
        chance = self.pixels / max(1, self.pixels - len(chosen))
        unexplained = chance * (1 - rebuilt_share(self.covariance, chosen))
        return rebuilt_signal((1 - unexplained).clip(0), self.noise_share)


def find_ground(specimens: Array, covariance: Array) -> Ground | None:
    """From random (pixel, band) values, and the whole scene's covariance."""
    if len(specimens) < _LEAST_SPECIMENS:
        return None
    scores = (specimens - specimens.mean(axis=0)) / np.sqrt(np.diag(covariance))
    rest = level = np.median(scores, axis=1)
    for _ in range(_CLIPPINGS):  # A cloud's thin edge shows once its core is gone.
        middle = np.median(rest)
        limit = middle + _BRIGHT * _MAD_TO_DEVIATION * np.median(np.abs(rest - middle))
        rest = level[level <= limit]
    variance = (ordinary := scores[level <= limit]).var(axis=0)
    if len(ordinary) < _LEAST_GROUND * len(scores) or not variance.all():
        return None
    if np.median(variance) * _LEAST_GLARE > 1:
        return None
    precision = np.linalg.pinv(correlation_of(covariance), hermitian=True)
    noise_share = (ordinary @ precision / np.diag(precision)).var(axis=0) / variance
    # Where the ordinary pixels are open water, it is the bright ones that hold the signal.
    is_rich = np.median(noise_share) <= _MOST_NOISE
    return Ground(len(ordinary), np.cov(ordinary.T), noise_share) if is_rich else None
