"""A hierarchy of normal means, in each way that a user might write it, and its exact posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.large_models import Model, itself
from calib.arrays import Floats

_HYPERPRIORS = {"mu": {"prior": "norm(0, 5)"}, "tau": {"prior": "halfcauchy(scale=5)"}}


def simulated(count: int, spread: float, error: float) -> tuple[Floats, Floats]:
    """Each group's observed mean and its standard error, which is about `error`."""
    rng = np.random.default_rng(count)
    errors = error * rng.uniform(0.7, 1.4, count)
    return rng.normal(rng.normal(4, spread, count), errors), errors


def exact_draws(values: Floats, errors: Floats, count: int = 40_000) -> pd.DataFrame:
    """Draw tau from a fine grid, and the rest from their normal distributions given it."""
    rng, grid = np.random.default_rng(0), np.geomspace(1e-5, 1e3, 20_000)
    variances = errors**2 + grid[:, None] ** 2
    precisions, totals = (1 / variances).sum(axis=1) + 1 / 25, (values / variances).sum(axis=1)
    logs = (
        totals**2 / precisions
        - np.log(precisions)
        - (np.log(variances) + values**2 / variances).sum(axis=1)
    )
    chances = np.exp((logs - logs.max()) / 2) * stats.halfcauchy.pdf(grid, scale=5) * grid
    rows = rng.choice(len(grid), count, p=chances / chances.sum())
    tau, mu = (
        grid[rows, None],
        rng.normal((totals / precisions)[rows], precisions[rows] ** -0.5)[:, None],
    )
    own = 1 / (errors**-2 + tau**-2)
    theta = rng.normal(own * (values / errors**2 + mu / tau**2), np.sqrt(own))
    names = [f"theta[{each}]" for each in range(len(values))]
    return pd.DataFrame(np.hstack([mu, tau, theta]), columns=["mu", "tau", *names])


def declared(values: Floats, errors: Floats) -> Model:
    priors = {**_HYPERPRIORS, "theta": {"prior": "norm(mu, tau)", "size": len(values)}}
    return Model(
        lambda params: {"y": params["theta"]}, priors, _targets(values, errors), logged=("tau",)
    )


def non_centred(values: Floats, errors: Floats) -> Model:
    priors = {
        **_HYPERPRIORS,
        "z": {"prior": "norm(0, 1)", "size": len(values)},
        "theta": {"derive": "mu + tau * z"},
    }
    return Model(
        lambda params: {"y": params["theta"]}, priors, _targets(values, errors), logged=("tau",)
    )


def centred_as_targets(values: Floats, errors: Floats) -> Model:
    """Each group's distance from the mean is a further target, of 0, with tau as its error."""

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        return {"y": params["theta"], "gap": params["theta"] - params["mu"][:, None]}

    targets = {**_targets(values, errors), "gap": {"value": [0.0] * len(values), "se": "tau"}}
    return Model(simulate, _flat_priors(values, errors), targets, logged=("tau",))


def centred_as_one_number(values: Floats, errors: Floats) -> Model:
    """The user's own log-likelihood includes the groups' density."""

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        theta, mu, tau = params["theta"], params["mu"][:, None], params["tau"][:, None]
        logs = stats.norm.logpdf(values, theta, errors) + stats.norm.logpdf(theta, mu, tau)
        return {"log_likelihood": logs.sum(axis=1)}

    return Model(simulate, _flat_priors(values, errors), {"log_likelihood": 0.0}, itself, ("tau",))


FORMS: dict[str, Callable[[Floats, Floats], Model]] = {
    "declared": declared,
    "non-centred by hand": non_centred,
    "centred, as targets": centred_as_targets,
    "centred, as one log-likelihood": centred_as_one_number,
}


def _targets(values: Floats, errors: Floats) -> dict[str, Any]:
    return {"y": {"value": values.tolist(), "se": errors.tolist()}}


def _flat_priors(values: Floats, errors: Floats) -> dict[str, Any]:
    reach = float(np.abs(values).max() + 4 * errors.max() + 10)
    return {**_HYPERPRIORS, "theta": {"low": -reach, "high": reach, "size": len(values)}}
