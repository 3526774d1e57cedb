"""The function and derivatives that one pass of a numerical method works on."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.optimisers.objective import Objective, Trial, lowest

FORWARD_STEP, CENTRAL_STEP = 1e-7, 1e-6
NOISY_STEP, WIDEST_STEP = 0.05, 0.25
_MOST_CALLS_WITHOUT_SIMULATING = 500


class Stalled(Exception):
    """The method asks only for what it already has, or for nonsense."""


class Frame:
    """Some parameters as moves from `origin`, with the loss there scaled to about 1.

    `steps` are the least finite-difference steps of all parameters. For a noisy model they are
    adapted in place, so that each step changes the outputs by a few times the noise.
    """

    def __init__(
        self,
        objective: Objective,
        origin: Trial,
        columns: Ints,
        steps: Floats,
        central: bool = False,
        rounding: float = 0.0,
        radius: float = 1.0,
    ) -> None:
        self.objective, self.origin, self.columns = objective, origin, columns
        self.best = origin
        self.radius = radius
        """About how far the minimum may be."""
        self.rough = bool(objective.noise or steps[columns].any())
        self.resolution = 0.03 * float(steps[columns].max()) or 1e-13
        """Moves below this tell nothing."""
        self._steps, self._central = steps, central or self.rough
        coordinates = objective.coordinates
        here = coordinates.of(origin.point)
        self.low = np.minimum(coordinates.low - here, 0)[columns]
        self.high = np.maximum(coordinates.high - here, 0)[columns]
        fitted = origin.residuals[: len(origin.residuals) - objective.loss.penalties]
        self._rounding = max(rounding, 1e-12) * float(np.abs(fitted).mean())
        self.smoothed = objective.loss.kinked and rounding > 1e-6
        self._unit = abs(origin.loss) or 1.0
        self._idle, self._used = 0, objective.search.used

    def __len__(self) -> int:
        return len(self.columns)

    def trials(self, moves: Floats) -> list[Trial]:
        """Axes of `moves`: point, parameter of the frame."""
        used = self.objective.search.used
        self._idle, self._used = self._idle + 1 if used == self._used else 0, used
        if self._idle > _MOST_CALLS_WITHOUT_SIMULATING or not np.isfinite(moves).all():
            raise Stalled
        full = np.zeros((len(moves), len(self.origin.point)))
        full[:, self.columns] = moves
        trials = self.objective.measure(self.objective.coordinates.moved(self.origin.point, full))
        self.best = lowest(self.best, *trials)
        return trials

    def at(self, move: Floats) -> Trial:
        return self.trials(move[None])[0]

    def terms(self, squares: Floats) -> tuple[Floats, Floats]:
        """`Loss.terms` in this frame's unit."""
        values, slopes = self.objective.loss.terms(squares, self._rounding)
        return values / self._unit, slopes / self._unit

    def value(self, trial: Trial) -> float:
        if not trial.succeeded or not self.objective.loss.kinked:
            return trial.loss / self._unit
        return float(self.terms(trial.residuals**2)[0].sum())

    def value_and_gradient(self, move: Floats) -> tuple[float, Floats]:
        """A failed point looks like high, flat ground, from which a line search backs away."""
        trial = self.at(move)
        if not trial.succeeded:
            return self.value(self.origin) + 1, np.zeros(len(self))
        jacobian, slopes = self.derivatives(move)
        if self.objective.loss.kind != "function":
            # By the chain rule, the error of the differences shrinks with the residuals.
            weights = self.terms(trial.residuals**2)[1]
            slopes = 2 * (weights * trial.residuals) @ jacobian
        return self.value(trial), slopes

    def derivatives(self, move: Floats, steps: Floats | None = None) -> tuple[Floats, Floats]:
        """The residuals' Jacobian and the value's slopes, from one batch of differences.

        Where a bound or a failure rules out one side, the other serves alone.
        """
        centre = self.at(move)
        central = self._central or steps is not None
        adapt = steps is None and self.objective.noise
        steps = self._steps_at(centre) if steps is None else steps
        up, down = np.minimum(steps, self.high - move), np.maximum(-steps, self.low - move)
        first = np.where(up >= -down, up, down)
        offsets = np.stack([first, np.where(up >= -down, down, up)])
        both = self.trials(move + np.vstack([np.diag(each) for each in offsets[: 1 + central]]))
        ones, others = both[: len(self)], both[len(self) :] or [centre] * len(self)
        failed = [axis for axis, trial in enumerate(ones) if not trial.succeeded]
        if not central:
            retried = self.trials(move + np.diag(offsets[1])[failed]) if failed else []
            for axis, trial in zip(failed, retried, strict=True):
                others[axis] = trial
        jacobian, slopes = np.zeros((len(centre.residuals), len(self))), np.zeros(len(self))
        for axis, pair in enumerate(zip(ones, others, strict=True)):
            one, other = (each if each.succeeded else centre for each in pair)
            span = self._offset(one, centre, axis, offsets[0, axis])
            span -= self._offset(other, centre, axis, offsets[1, axis])
            if span:
                jacobian[:, axis] = (one.residuals - other.residuals) / span
                if self.objective.loss.kind == "function":
                    slopes[axis] = (self.value(one) - self.value(other)) / span
        if adapt:
            change = np.linalg.norm(jacobian, axis=0) * steps
            factor = np.clip(3 * self.objective.blur / np.maximum(change, 1e-300), 0.25, 2)
            self._steps[self.columns] = np.clip(steps * factor, 1e-5, WIDEST_STEP)
        if adapt or (steps < 0.01).all():
            self._remember(centre, jacobian, steps)
        return jacobian, slopes

    def sizes(self, trial: Trial) -> Floats:
        """A parameter far nearer to zero than its prior is wide needs steps to match."""
        coordinates = self.objective.coordinates
        size = np.clip(np.abs(trial.point) / coordinates.scale, 1e-4, 1)
        return np.where(coordinates.log, 1.0, size)[self.columns]

    def _steps_at(self, trial: Trial) -> Floats:
        coordinates = self.objective.coordinates
        fine = (CENTRAL_STEP if self._central else FORWARD_STEP) * self.sizes(trial)
        fine = np.maximum(fine, 1e-12 * np.abs(coordinates.of(trial.point))[self.columns])
        whole = np.where(coordinates.log, 1 / np.maximum(trial.point, 1), 1.0) / coordinates.scale
        least = np.maximum(self._steps, np.where(self.objective.space.discrete, whole, 0))
        return np.maximum(fine, least[self.columns])

    def _offset(self, trial: Trial, centre: Trial, axis: int, asked: float) -> float:
        """How far a trial is from the centre, which for an integer is not what was asked."""
        column = self.columns[axis]
        if trial is centre:
            return 0.0
        if not self.objective.space.discrete[column]:
            return asked
        of = self.objective.coordinates.of
        return float(of(trial.point)[column] - of(centre.point)[column])

    def _remember(self, centre: Trial, jacobian: Floats, steps: Floats) -> None:
        count = len(centre.point)
        whole, spans = np.full((len(jacobian), count), np.nan), np.full(count, np.nan)
        whole[:, self.columns], spans[self.columns] = jacobian, steps
        self.objective.note_slopes(centre, whole, spans)
