"""A surrogate of the log-likelihood by small neural networks, as in nautilus (Lange 2023, MNRAS).

The networks are for funnels, plateaus and walls, which no polynomial follows. Each round's
training goes on from the last one's weights, under a change of coordinates. They predict the
log-likelihood on an inverse hyperbolic sine scale, which draws in the very poor runs.
"""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture import Mixture, bounded
from calib.stats.networks import Layers, Training, forward, random_layers, singles, trained
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.particles import LikelihoodParticles

_NETWORKS = 2
"""The surrogate is the ensemble's maximum, so that a region on which they disagree is simulated."""
_HIDDEN = (48, 32, 32)
_BATCH = 96
_FEWEST_STEPS, _MOST_STEPS = 150, 2000
_TRAINING = Training(rate=0.01, outlier=0.1)
_DEEPEST = 5.0
"""The lowest output. Worse runs, and failed ones, all look this bad."""


@dataclass(frozen=True, eq=False)
class Networks:
    """An ensemble of networks, which is called as a `Surrogate`."""

    frame: Mixture
    """A single normal component, whose standardised coordinates are the inputs."""
    layers: Layers
    level: float
    scale: float
    """An output y stands for the log-likelihood `level` + `scale` sinh(y)."""
    ceiling: float
    """The highest output that is believed, which is just above that of the best run."""

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        around: Mixture,
        pool: LikelihoodParticles,
        power: float,
        last: "Networks | None",
    ) -> "Networks":
        """Train on the runs `around` a component that matter at this power of the likelihood."""
        frame, dimension, weights = (
            _frame(rng, around),
            pool.cells.shape[1],
            pool.tempered_weights(power),
        )
        inputs = frame.standardised(_features(pool.cells))[0].T
        level = float(weighted_quantile(pool.log_likelihoods, weights, 0.7))
        scale = (3 + math.sqrt(dimension)) / 2 / power
        deepest = scale * math.sinh(_DEEPEST)
        wanted = np.arcsinh(np.clip(pool.log_likelihoods - level, -deepest, deepest) / scale)
        near = _beyond(inputs) == 0
        # Poor runs matter less, and a heavy one shows where the last surrogate fell short.
        chances = near * (1 / (1 + wanted**2 / _DEEPEST) + 0.3 * near.sum() * weights) + 1e-300
        steps = int(np.clip(0.7 * near.sum(), _FEWEST_STEPS, _MOST_STEPS))
        batches = rng.choice(len(pool), (steps, _NETWORKS, _BATCH), p=chances / chances.sum())
        layers = (
            last.layers_in(frame)
            if last
            else random_layers(rng, _NETWORKS, [inputs.shape[1], *_HIDDEN, 1])
        )
        layers = trained(layers, singles(inputs), singles(wanted[:, None]), batches, _TRAINING)
        return cls(frame, layers, level, scale, float(wanted.max()) + 0.1)

    def __call__(self, cells: Floats, power: float) -> Floats:
        """Predict the log of the likelihood to this power."""
        inputs = self.frame.standardised(_features(cells))[0].T
        parts = np.split(singles(inputs), range(512, len(inputs), 512))
        outputs = np.hstack([forward(self.layers, part)[0][-1][:, :, 0] for part in parts])
        heights = np.sinh(np.clip(outputs.max(axis=0).astype(float), -_DEEPEST, self.ceiling))
        return np.asarray(power * (self.level + self.scale * heights) - 0.5 * _beyond(inputs) ** 2)

    def layers_in(self, frame: Mixture) -> Layers:
        """The layers of the same functions, with inputs in another frame's coordinates."""
        (weights, biases), *rest = self.layers
        linear = self.frame.inverse_roots[0] @ frame.roots[0]
        shift = self.frame.standardised(frame.means).mT
        return [(singles(linear.T @ weights), singles(biases + shift @ weights)), *rest]


def _features(cells: Floats) -> Floats:
    """Scores and quantiles. Near a uniform prior's bound, a model is smoother in the second."""
    from scipy.special import ndtr

    return np.hstack([cells, ndtr(cells)])


def _frame(rng: np.random.Generator, around: Mixture) -> Mixture:
    """Coordinates that standardise this one component's scores and, separately, its quantiles."""
    from scipy.linalg import block_diag

    mean, root = around.means[0], around.roots[0]
    draws = mean + rng.standard_normal((100 + 20 * len(mean), len(mean))) @ root.T
    quantiles = _features(draws)[:, len(mean) :]
    centre = quantiles.mean(axis=0)
    spread = np.asarray(np.linalg.qr(quantiles - centre, mode="r")).T / math.sqrt(len(draws))
    return Mixture.normal(np.append(mean, centre), block_diag(root, bounded(spread)))


def _beyond(inputs: Floats) -> Floats:
    """How far each point lies outside the ball in which the networks are trained."""
    scores = inputs[:, : inputs.shape[1] // 2]
    radius = 7 + 1.5 * math.sqrt(scores.shape[1])
    return np.asarray(np.maximum(np.linalg.norm(scores, axis=1) - radius, 0))
