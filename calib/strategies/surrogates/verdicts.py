"""What the strategies with a surrogate have in common when they judge one."""

import numpy as np

from calib.arrays import Floats
from calib.problem.search import Evaluations, Outcome, Posterior
from calib.strategies.surrogates.runs import Runs
from calib.strategies.surrogates.tempering import Cloud
from calib.strategies.surrogates.waves import Trial, Waves

NO_ROOM = (
    "The search found no parameter set at which the constraints hold and the data are possible. "
    "Check the likelihood, loosen a constraint, or raise the budget."
)
MORE_RUNS = "Raise the budget: a resumed study goes on from here."
UNCONFIRMED = (
    "No real run has confirmed what was found. Resume with a larger budget, of which the "
    "last runs will."
)
LARGEST_SHIFT = 0.3
"""In posterior standard deviations: what a surrogate's errors may move a mean by."""
_OVERCONFIDENT = 2.0
"""The root mean square of misses, in the standard deviations that were predicted for them."""
_ROUGH = 4.0
"""How many times the variance between repeats an emulator may take for noise."""
_FEWEST_PAIRS = 6
_FEWEST_CHECKS = 4
_MOST_SURPRISES = 0.2


def unready(waves: Runs) -> Outcome:
    ending = waves.search.stopped or "No draw from the priors met the constraints."
    advice = "Raise the budget" + ", or narrow the priors" * (len(waves.good) < len(waves.runs))
    count = len(waves.good)
    return Outcome(
        False, f"{ending} Only {count} runs gave outputs: too few to learn from. {advice}."
    )


def ending(waves: Runs) -> str:
    search = waves.search
    spared = f"It stopped after {search.used:,} of {search.budget:,} runs"
    return search.stopped or f"{spared}, as more would not change the result."


def targets_only(waves: Waves, runs: Evaluations) -> Evaluations:
    outputs = runs.outputs[:, : len(waves.search.problem.targets)]
    return Evaluations(runs.index, runs.points, outputs, runs.distances)


def not_run(waves: Waves, point: Floats) -> Evaluations:
    """A proposal. It has no outputs, and its distance is the least of the real runs'."""
    proposal = Evaluations.none(point, len(waves.search.problem.targets))
    proposal.distances[:] = waves.runs.distances.min()
    return proposal


def faults_in_noise(waves: Waves, check: Trial) -> list[str]:
    """For a noisy model, whose runs cannot be foretold: whether they miss by more than noise."""
    fine, (one, two) = waves.emulation(), waves.repeats()
    compared = fine.misfit.compared & (fine.noise > 0)
    if not compared.any() or not len(check.runs):
        return []
    if (size := float(np.sqrt(np.square(check.scores[:, compared]).mean()))) > _OVERCONFIDENT:
        return [
            f"The last runs missed the emulator by {size:.1f} times the noise that it expected."
        ]
    # Noise differs from place to place, so only the better repeats count.
    pairs = np.argsort(fine.misfit.of_outputs(fine.expected(one.points)))
    pairs = pairs[: max(3 * len(pairs) // 4, _FEWEST_PAIRS)]
    if len(pairs) < _FEWEST_PAIRS:
        return []
    seen = np.square(fine.links(one.outputs[pairs]) - fine.links(two.outputs[pairs])).mean(0) / 2
    # What matters is the part of the emulator's noise that the data's errors do not hide.
    hidden = np.square(0.3 * fine.misfit.typical_errors * fine.slopes)
    ratio = float(np.mean(fine.noise[compared] / (seen + hidden)[compared]))
    if ratio <= _ROUGH * (1 + _FEWEST_PAIRS / len(pairs)):
        return []
    return [
        f"The emulator takes {ratio:.0f} times as much variance for noise as repeated runs show, "
        "so it smooths over detail of the model."
    ]


def faults_in_failures(waves: Waves, check: Trial) -> list[str]:
    """Whether the last runs failed more often than the emulator or the earlier ones foretold."""
    count, usual = len(check.runs) + check.surprises, 1 - len(waves.good) / len(waves.runs)
    usual *= waves.emulation().success is None
    allowed = count * (usual + _MOST_SURPRISES) + 2 * np.sqrt(count * usual)
    if check.surprises <= allowed and len(check.runs) >= _FEWEST_CHECKS:
        return []
    if check.surprises <= allowed:
        return [
            f"Only {len(check.runs)} real runs at its draws gave outputs: too few to confirm it."
        ]
    return [f"{check.surprises} of the last runs failed where the emulator expected none to."]


def faults_in_movement(before: Cloud, after: Cloud, most: float) -> list[str]:
    """Whether the runs that were to confirm a posterior moved a mean by more than `most` sds."""
    spreads = np.maximum(before.points.std(axis=0), after.points.std(axis=0))
    moves = np.abs(after.points.mean(axis=0) - before.points.mean(axis=0))
    moves /= np.where(spreads > 1e-9 * np.abs(after.points[0]), spreads, np.inf)
    if moves.max() <= most:
        return []
    name = after.space.names[int(moves.argmax())]
    return [
        f"The last runs still moved the posterior of {name}, by {moves.max():.1f} standard "
        "deviations."
    ]


def as_sample(runs: Evaluations) -> Posterior:
    weights = np.full(len(runs), 1 / len(runs))
    return Posterior(runs.points, weights, runs.outputs, runs.distances, index=runs.index)
