"""The posterior of a learned likelihood, and the verdict on it."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.inference.prior import beyond_reach, log_penalty
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Posterior
from calib.strategies.neural import report
from calib.strategies.neural.checks import LEVEL, HeldOut, Novelty, disagreement
from calib.strategies.neural.likelihood import Learned
from calib.strategies.neural.rounds import Rounds
from calib.strategies.neural.sizes import usual_runs
from calib.strategies.surrogates import verdicts
from calib.strategies.surrogates.tempering import Cloud

_DRAWS, _STAND_INS = 3000, 200
_LARGEST_MOVE = 1.25
"""In posterior sds. New summaries keep other details of the data, which moves a mean a little."""
_FEWEST_CHECKS = 10


@dataclass(frozen=True, eq=False)
class Check:
    """The last round: real runs at draws from the posterior as it then stood."""

    runs: Evaluations
    cloud: Cloud


def conclude(rounds: Rounds, check: Check | None) -> Outcome:
    space = rounds.search.problem.space
    if not rounds.clouds:
        rounds.look()
        rounds.forget()
    learned = rounds.learned(last=True)
    cloud = rounds.sample(learned.log_likelihood, _DRAWS, thorough=True)
    weights, members = np.full(_DRAWS, 1 / _DRAWS), learned.members(cloud.points)
    shifts = disagreement(members, learned.log_likelihood(cloud.points), cloud.points)
    held_out = HeldOut.of(rounds.rng, learned)
    observed = rounds.search.problem.targets.values[rounds.fitted]
    novelty = Novelty.of(learned, held_out, cloud.points, rounds.data[learned.rows[0]], observed)
    runs = check.runs[check.runs.succeeded] if check else rounds.runs[:0]
    unlike = report.unlike(rounds, novelty)
    faults = [each] if (each := beyond_reach(space, cloud.scores, weights) or unlike) else []
    faults = faults or _faults(rounds, check, cloud, shifts, held_out)
    posterior = Posterior(
        cloud.points,
        weights,
        np.empty((_DRAWS, 0)),
        np.full(_DRAWS, np.nan),
        simulations=verdicts.as_sample(runs if len(runs) else _nearest(rounds, learned, cloud)),
    )
    metrics = {
        "ensemble_disagreement": float(shifts.max()),
        "held_out_coverage": float(held_out.coverage().min()),
        "unlike_the_model": int(bool(novelty)),
        "rounds": len(rounds.clouds),
    }
    findings = Findings(metrics, warnings=[unlike] if unlike else [])
    findings += report.describe(rounds, learned, cloud, shifts, held_out, len(runs))
    reason = " ".join([verdicts.ending(rounds), *faults])
    return Outcome(not faults, reason, _best(rounds, learned), posterior, findings)


def _faults(
    rounds: Rounds, check: Check | None, cloud: Cloud, shifts: Floats, held_out: HeldOut
) -> list[str]:
    """Sentences on what is wrong, and last the next step."""
    names, coverage, faults = cloud.space.names, held_out.coverage(), []
    if shifts.max() > verdicts.LARGEST_SHIFT:
        faults.append(
            f"The networks disagree on the mean of {names[int(shifts.argmax())]} by "
            f"{shifts.max():.2f} standard deviations."
        )
    elif check:
        faults += verdicts.faults_in_movement(check.cloud, cloud, _LARGEST_MOVE)
    if narrow := [names[at] for at in np.flatnonzero(coverage < held_out.least_coverage)]:
        faults.append(
            f"On held-out runs, the {LEVEL:.0%} intervals of {listed(narrow)} covered as few as "
            f"{coverage.min():.0%} of the true values."
        )
    if check is None:
        return [*faults, verdicts.UNCONFIRMED]
    if (count := np.count_nonzero(check.runs.succeeded)) < _FEWEST_CHECKS:
        faults.append(f"Only {count} real runs at its draws gave outputs: too few to confirm it.")
    elif (learned := rounds.learned(last=True)).experts and (count := learned.weights.sum()) < (
        needed := usual_runs(len(names)) / 8
    ):
        faults.append(
            f"Only {count:.0f} runs are near the posterior and of the data's kind, where the "
            f"checks need {needed:.0f}."
        )
    return faults and [*faults, verdicts.MORE_RUNS]


def _best(rounds: Rounds, learned: Learned) -> Evaluations:
    """The run of highest posterior density. The one closest to the data was mostly lucky."""
    problem, runs = rounds.search.problem, rounds.runs[learned.rows]
    heights = learned.log_likelihood(runs.points) + problem.space.log_prior(runs.points)
    heights += log_penalty(problem, runs.points)
    return runs[[int(np.where(runs.succeeded, heights, -np.inf).argmax())]]


def _nearest(rounds: Rounds, learned: Learned, cloud: Cloud) -> Evaluations:
    """Known runs that stand in for new ones at posterior draws."""
    from scipy.spatial import KDTree

    good, draws = rounds.good, rounds.rng.permutation(cloud.points)[:_STAND_INS]
    return good[np.unique(KDTree(learned.frame(good.points)).query(learned.frame(draws))[1])]
