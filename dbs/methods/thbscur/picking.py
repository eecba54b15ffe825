"""THBSCUR's last stage: group the bands of B, and pick one band of Y from each group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbs.arrays import Array
from dbs.methods.interface import NO_GROUP, Choice
from dbs.methods.shared.information import exchange, in_noise_units
from dbs.methods.shared.kept_bands import with_kept
from dbs.methods.thbscur.grouping import Groups, embed, group_bands
from dbs.statistics.faulty_bands import NOISY
from dbs.statistics.pooled import Statistics
from dbs.statistics.texture import Texture

# How far variation between neighbouring pixels counts as noise. It is mostly variation within
# a class; counting all of it would penalise bands that resolve small objects.
_TEXTURE_AS_NOISE = 0.1


@dataclass(frozen=True)
class Picker:
    statistics: Statistics
    gram: Array  #: BᵀB
    texture: Texture

    @cached_property
    def faults(self) -> dict[int, str]:
        """Reasons by position, the mildest first."""
        return self.statistics.faults(self.texture)

    def central(self, k: int) -> Choice:
        """The paper's pick: the band nearest each centroid."""
        labels, central = self._group(k)
        return Choice(central, labels)

    def informative(self, k: int) -> Choice:
        """The members that together score highest. None is faulty, unless k leaves no choice."""
        statistics, count = self.statistics, len(self.gram)
        faulty = [at for at in self.faults if at not in statistics.kept_positions]
        faulty = faulty[max(0, k - (count - len(faulty))) :]
        is_sound = ~np.isin(np.arange(count), faulty)
        labels, central = self._group(k, without=[at for at in faulty if self.faults[at] != NOISY])
        if len(set(labels[is_sound])) < k:
            # A group of only noisy bands gives up its place.
            labels, central = self._group(k, without=faulty)
        allowed = (labels[:, None] == np.arange(k)) & is_sound[:, None]

        start = np.where(is_sound[central], central, allowed.argmax(axis=0))
        start = with_kept(start, statistics.kept_positions, statistics.covariance)
        allowed &= ~np.isin(start, statistics.kept_positions)
        local = _TEXTURE_AS_NOISE * self.texture.local_covariance * statistics.extent**2
        nuisance = np.eye(count) + in_noise_units(local, statistics.noise)
        signal = in_noise_units(statistics.covariance, statistics.noise)
        return Choice(exchange(signal, start, allowed, nuisance), labels)

    def _group(self, k: int, without: Sequence[int] = ()) -> Groups:
        members = np.setdiff1d(np.arange(len(self.gram)), without)
        groups = group_bands(embed(self.gram[np.ix_(members, members)]), k, self.statistics.seed)
        labels = np.full(len(self.gram), NO_GROUP)
        labels[members] = groups.labels
        return Groups(labels, members[groups.central])
