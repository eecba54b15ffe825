"""A small convolutional network along the spectrum, as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dbs.errors import check_integer, check_number, require

# Longer feature maps are pooled to this length, so that the dense layer stays small.
_MOST_POSITIONS = 32
_PREDICTED_AT_ONCE = 4096


def import_torch() -> Any:
    return require("torch", "cnn", "The classifier 'cnn'")


class SpectralCNN(ClassifierMixin, BaseEstimator):
    """Two convolutions of width 3 and two dense layers, on standardised bands.

    Training takes `steps` batches however many pixels there are. Weights and batches come from a
    generator of its own: torch's layers would draw from the global one, which threads share.
    """

    def __init__(
        self,
        filters: int = 16,
        hidden: int = 128,
        steps: int = 2000,
        batch: int = 64,
        learning_rate: float = 0.005,
        random_state: int | None = None,
    ) -> None:
        self.filters, self.hidden, self.steps, self.batch = filters, hidden, steps, batch
        self.learning_rate, self.random_state = learning_rate, random_state

    def fit(self, X: Any, y: Any) -> Self:
        torch, random = import_torch(), np.random.default_rng(self.random_state)
        for name in ("filters", "hidden", "steps", "batch"):
            check_integer(name, getattr(self, name), 1)
        check_number("learning_rate", self.learning_rate)
        X, y = validate_data(self, X, y)
        self.classes_, answers = np.unique(y, return_inverse=True)
        self.mean_, self.scale_ = X.mean(axis=0), np.where(np.ptp(X, axis=0), X.std(axis=0), 1)
        spectra, answers = self._standardised(X), torch.from_numpy(answers.astype(np.int64))
        weights = [torch.from_numpy(each).requires_grad_() for each in self._initial(random)]
        optimiser = torch.optim.AdamW(weights, self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        with torch.enable_grad():
            for _ in range(self.steps):
                batch = torch.from_numpy(random.integers(len(X), size=self.batch))
                optimiser.zero_grad()
                logits = _logits(weights, spectra[batch])
                torch.nn.functional.cross_entropy(logits, answers[batch]).backward()
                optimiser.step()
                schedule.step()
        self.weights_ = [each.detach().numpy() for each in weights]
        return self

    def predict(self, X: Any) -> NDArray:
        check_is_fitted(self)
        weights = list(map(import_torch().tensor, self.weights_))
        parts = self._standardised(validate_data(self, X, reset=False)).split(_PREDICTED_AT_ONCE)
        logits = np.concatenate([_logits(weights, part).numpy() for part in parts])
        return self.classes_[logits.argmax(axis=1)]

    def _standardised(self, X: NDArray) -> Any:
        scores = (X - self.mean_) / self.scale_
        return import_torch().from_numpy(scores.astype(np.float32)[:, None])

    def _initial(self, random: np.random.Generator) -> list[NDArray]:
        """Each layer's weights, by He's rule, and its biases."""
        flat = self.filters * min(len(self.mean_), _MOST_POSITIONS)
        convolutions = (self.filters, 1, 3), (self.filters, self.filters, 3)
        arrays = []
        for shape in (*convolutions, (self.hidden, flat), (len(self.classes_), self.hidden)):
            arrays += [random.normal(0, np.sqrt(2 / np.prod(shape[1:])), shape), np.zeros(shape[0])]
        return [each.astype(np.float32) for each in arrays]


def _logits(weights: list[Any], spectra: Any) -> Any:
    layers = import_torch().nn.functional
    maps = layers.conv1d(spectra, *weights[0:2], padding=1).relu()
    maps = layers.conv1d(maps, *weights[2:4], padding=1).relu()
    if maps.shape[-1] > _MOST_POSITIONS:
        maps = layers.adaptive_avg_pool1d(maps, _MOST_POSITIONS)
    return layers.linear(layers.linear(maps.flatten(1), *weights[4:6]).relu(), *weights[6:8])
