"""The function and derivatives that one pass of a numerical method works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.strategies.optimisers.objective import Objective, Trial, lowest

FORWARD_STEP, CENTRAL_STEP = 1e-7, 1e-6
NOISY_STEP, WIDE_STEP, WIDEST_STEP = 0.05, 0.05, 0.25
_MOST_CALLS_WITHOUT_SIMULATING = 500
_CHECKING_STEPS, _AGREEMENT = (1e-3, 2e-2, 1e-5), 0.02
"""A Jacobian is wrong if it misses by this share at every step: rounding spoils the small ones, and
curvature the large."""


class Stalled(Exception):
    """The method asks only for what it already has, or for nonsense."""


@dataclass(frozen=True, eq=False)
class Differences:
    """The last axis of each array is the frame's parameter."""

    steps: Floats
    jacobian: Floats
    slopes: Floats
    """Of the value, under a user's distance function."""
    secants: Floats
    """The steeper of the two sides, which is not zero at a turning point."""
    walls: Floats
    """The side, 1 or -1, on which the simulation failed; else 0."""
    clean: Bools
    """Whether the parameter moved, and no constraint moved another with it."""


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
        self.smoothed = objective.loss.kinked and rounding > 1e-6
        self._steps, self._central = steps, (central and not self.smoothed) or self.rough
        coordinates = objective.coordinates
        here = coordinates.of(origin.point)
        self.low = np.minimum(coordinates.low - here, 0)[columns]
        self.high = np.maximum(coordinates.high - here, 0)[columns]
        fitted = origin.residuals[: len(origin.residuals) - objective.loss.penalties]
        self._rounding = max(rounding, 1e-12) * float(np.abs(fitted).mean())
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
        trials = self.objective.measure(self._points(moves))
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

    def derivatives(self, move: Floats) -> tuple[Floats, Floats]:
        """The residuals' Jacobian and the value's slopes, at steps that suit the model."""
        centre = self.at(move)
        if not centre.succeeded:
            centre, move = self.origin, np.zeros(len(self))
        found = self.differences(centre, move, self._steps_at(centre), self._central)
        if self.objective.noise:
            change = np.linalg.norm(found.jacobian, axis=0) * found.steps
            factor = np.clip(3 * self.objective.noise_of_mean / np.maximum(change, 1e-300), 0.25, 2)
            self._steps[self.columns] = np.clip(found.steps * factor, 1e-5, WIDEST_STEP)
        self.objective.note_slopes(
            centre, self.columns[found.clean], found.jacobian[:, found.clean]
        )
        return found.jacobian, found.slopes

    def differences(self, centre: Trial, move: Floats, steps: Floats, central: bool) -> Differences:
        """By the model's own Jacobian, and by simulations for any parameter that it leaves."""
        tangents = self.objective.tangents
        if tangents.usable and not tangents.checked:
            self.check_jacobian(centre, move)
        if not tangents.usable:
            return self._differences(centre, move, steps, central, self.trials)
        own, exact = self._by_jacobian(centre, move)
        if exact.all():
            return replace(own, steps=steps)
        rest = self._differences(centre, move, np.where(exact, 0, steps), central, self.trials)
        pairs = zip(vars(own).values(), vars(rest).values(), strict=True)
        return replace(Differences(*(np.where(exact, *pair) for pair in pairs)), steps=steps)

    def check_jacobian(self, centre: Trial, move: Floats) -> None:
        """Simulate to both sides, in a direction to which each parameter adds about as much."""
        tangents = self.objective.tangents
        tangents.checked = True
        own, exact = self._by_jacobian(centre, move)
        if not exact.any():
            return
        effects = np.linalg.norm(own.jacobian, axis=0)
        direction = (
            exact * np.median(effects[exact]) / np.maximum(effects, np.median(effects[exact]))
        )
        direction *= np.where(np.arange(len(self)) % 2, -1, 1) * self.sizes(centre)
        for step in _CHECKING_STEPS:
            moves = np.clip(move + np.outer([step, -step], direction), self.low, self.high)
            ends = *self.trials(moves), *self.objective.foretell(centre, self._points(moves))
            if not all(each.succeeded for each in ends):
                return
            real, foretold = (ends[at].residuals - ends[at + 1].residuals for at in (0, 2))
            if np.linalg.norm(real - foretold) <= _AGREEMENT * np.linalg.norm(real):
                return
        tangents.distrust("The model's Jacobian disagrees with its simulations.")

    def _by_jacobian(self, centre: Trial, move: Floats) -> tuple[Differences, Bools]:
        """With the parameters for which it serves. A slope of 0 may be a saddle, so it does not."""

        def foretold(moves: Floats) -> list[Trial]:
            return self.objective.foretell(centre, self._points(moves))

        own = self._differences(centre, move, CENTRAL_STEP * self.sizes(centre), True, foretold)
        smooth = ~self.objective.space.discrete[self.columns]
        return own, smooth & (own.walls == 0) & own.jacobian.any(axis=0)

    def _points(self, moves: Floats) -> Floats:
        full = np.zeros((len(moves), len(self.origin.point)))
        full[:, self.columns] = moves
        return self.objective.coordinates.moved(self.origin.point, full)

    def _differences(
        self,
        centre: Trial,
        move: Floats,
        steps: Floats,
        central: bool,
        trials: Callable[[Floats], list[Trial]],
    ) -> Differences:
        """One batch. Where a bound or a failure rules out one side, the other serves alone."""
        count = len(self)
        up, down = np.minimum(steps, self.high - move), np.maximum(-steps, self.low - move)
        offsets = np.where(up >= -down, [up, down], [down, up])
        both = trials(move + np.vstack([np.diag(each) for each in offsets[: 1 + central]]))
        ones, others = both[:count], both[count:] or [centre] * count
        failed = [axis for axis, trial in enumerate(ones) if not trial.succeeded]
        if failed and not central:
            retried = trials(move + np.diag(offsets[1])[failed])
            for axis, trial in zip(failed, retried, strict=True):
                others[axis] = trial
        jacobian, secants = np.zeros((2, len(centre.residuals), count))
        slopes, walls, clean = np.zeros(count), np.zeros(count), np.ones(count, dtype=bool)
        for axis, pair in enumerate(zip(ones, others, strict=True)):
            ends = []
            for trial, asked in zip(pair, offsets[:, axis], strict=True):
                if not trial.succeeded:
                    trial, walls[axis] = centre, np.sign(asked)
                ends.append((trial, offset := self._offset(trial, centre, axis, asked)))
                if offset:
                    secant = np.abs((trial.residuals - centre.residuals) / offset)
                    secants[:, axis] = np.maximum(secants[:, axis], secant)
                    clean[axis] &= np.count_nonzero(trial.point != centre.point) == 1
            (one, ahead), (other, behind) = ends
            if ahead == behind:
                clean[axis] = False
                continue
            jacobian[:, axis] = (one.residuals - other.residuals) / (ahead - behind)
            if self.objective.loss.kind == "function":
                slopes[axis] = (self.value(one) - self.value(other)) / (ahead - behind)
        return Differences(steps, jacobian, slopes, secants, walls, clean)

    def around(self, steps: Floats) -> Differences:
        """Central differences at the origin, of at least one unit for an integer."""
        steps = np.maximum(steps, self._whole_steps(self.origin))
        return self.differences(self.origin, np.zeros(len(self)), steps, central=True)

    def sizes(self, trial: Trial) -> Floats:
        """A parameter far nearer to zero than its prior is wide needs steps to match."""
        coordinates = self.objective.coordinates
        size = np.clip(np.abs(trial.point) / coordinates.scale, 1e-4, 1)
        return np.where(coordinates.log, 1.0, size)[self.columns]

    def _steps_at(self, trial: Trial) -> Floats:
        coordinates = self.objective.coordinates
        fine = (CENTRAL_STEP if self._central else FORWARD_STEP) * self.sizes(trial)
        fine = np.maximum(fine, 1e-12 * np.abs(coordinates.of(trial.point))[self.columns])
        return np.maximum(np.maximum(fine, self._steps[self.columns]), self._whole_steps(trial))

    def _whole_steps(self, trial: Trial) -> Floats:
        coordinates = self.objective.coordinates
        whole = np.where(coordinates.log, 1 / np.maximum(trial.point, 1), 1.0) / coordinates.scale
        return np.where(self.objective.space.discrete, whole, 0.0)[self.columns]

    def _offset(self, trial: Trial, centre: Trial, axis: int, asked: float) -> float:
        """How far a trial is from the centre, which for an integer is not what was asked."""
        column = self.columns[axis]
        if trial is centre:
            return 0.0
        if not self.objective.space.discrete[column]:
            return asked
        of = self.objective.coordinates.of
        return float(of(trial.point)[column] - of(centre.point)[column])


_MOST_REWEIGHTINGS = 20


def best_step(
    frame: Frame, move: Floats, residuals: Floats, jacobian: Floats, damping: float
) -> tuple[Floats, float]:
    """The step from `move`, within the bounds, and the value that the linear model expects there.

    It minimises the loss plus `damping` times its squared length, by reweighted least squares.
    """
    from scipy.optimize import lsq_linear

    count, step = len(frame), np.zeros(len(frame))
    low, high = frame.low - move, frame.high - move
    brake = np.sqrt(damping) * np.eye(count, count + 1)
    values, slopes = frame.terms(residuals**2)
    first = expected = float(values.sum())
    for _ in range(_MOST_REWEIGHTINGS):
        system = np.sqrt(slopes)[:, None] * np.column_stack([jacobian, -residuals])
        if not np.isfinite(system).all():
            break
        # The triangular factor has the same solution, however many targets there are.
        factor = np.asarray(np.linalg.qr(np.vstack([system, brake]), mode="r"))[:count]
        with np.errstate(all="ignore"):
            bounds = (low, np.maximum(high, low + 1e-12))
            solved = lsq_linear(factor[:, :-1], factor[:, -1], bounds, method="bvls", tol=1e-12)
        step, last = np.clip(solved.x, low, high), expected
        values, slopes = frame.terms((residuals + jacobian @ step) ** 2)
        expected = float(values.sum())
        if last - expected <= 0.02 * (first - expected) or (slopes == slopes[0]).all():
            break
    return step, expected
