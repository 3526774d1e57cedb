"""Models with many parameters, each with its data, as a user would give them to calib."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import calib
from benchmarks.harness import reference
from calib.arrays import Floats
from calib.stats.weighted import weighted_mean, weighted_sd

_NEGATIVE_BINOMIAL = {"name": "negative_binomial", "dispersion": "k"}


@dataclass(frozen=True)
class Model:
    """A vectorised model. The parameters that are `logged` are scored on the log scale."""

    simulate: Callable[[dict[str, Any]], dict[str, Any]]
    parameters: dict[str, Any]
    targets: dict[str, Any]
    likelihood: Any = None
    logged: tuple[str, ...] = ()
    constraints: list[str] = field(default_factory=list)

    def fit(self, budget: int, seed: int, **given: Any) -> calib.Result:
        given = {"strategy": "bayes", "workers": 0, **given}
        given |= {"likelihood": self.likelihood} if self.likelihood else {}
        given |= {"constraints": self.constraints} if self.constraints else {}
        function = calib.Function(self.simulate, vectorized=True, noisy=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return calib.calibrate(
                function, self.parameters, self.targets, budget=budget, seed=seed, **given
            )

    def errors(self, draws: pd.DataFrame, exact: pd.DataFrame) -> tuple[float, float]:
        """The worst error of a mean, in sds, and of an sd, in percent. `draws` has a `weight`."""
        own, exact = (self._on_their_scales(each[exact.columns]) for each in (draws, exact))
        weights, spreads = draws["weight"].to_numpy(), exact.std(axis=0)
        means = (weighted_mean(own, weights) - exact.mean(axis=0)) / spreads
        return np.abs(means).max(), 100 * np.abs(weighted_sd(own, weights) / spreads - 1).max()

    def _on_their_scales(self, draws: pd.DataFrame) -> Floats:
        return draws.assign(**{name: np.log(draws[name]) for name in self.logged}).to_numpy(float)


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(reference("posteriors") / name)


def by_element(values: dict[str, Any]) -> dict[str, Floats]:
    """Draws of parameters and of vectors, as a column for each element."""
    columns = {}
    for name, draws in values.items():
        if draws.ndim == 1:
            columns[name] = draws
        else:
            columns |= {f"{name}[{at}]": column for at, column in enumerate(draws.T)}
    return columns


def reference_draws(name: str) -> pd.DataFrame:
    return _table(f"{name}_draws.csv.gz")


def one_week(state: tuple[Any, ...], reproduction: Any, people: float) -> tuple[Any, Any]:
    """The susceptible, exposed and infectious after seven daily steps, and the week's onsets."""
    (susceptible, exposed, infectious), total = state, 0
    for _ in range(7):
        force, onsets = 0.25 * reproduction * infectious / people, exposed / 3
        new = susceptible * force / (1 + force)
        susceptible, exposed = susceptible - new, exposed + new - onsets
        infectious, total = 0.75 * infectious + onsets, total + onsets
    return (susceptible, exposed, infectious), total


def weekly_onsets(reproduction: Any, seeded: Any, people: float) -> list[Floats]:
    """Each week's onsets in an SEIR model. `reproduction` has a value for each week."""
    state, weeks = (people - seeded, seeded / 2, seeded / 2), []
    for number in reproduction:
        state, onsets = one_week(state, number, people)
        weeks.append(onsets)
    return weeks


def eight_schools() -> Model:
    data = _table("eight_schools.csv")
    return Model(
        lambda params: {"y": params["theta"]},
        {
            "mu": {"prior": "norm(0, 5)"},
            "tau": {"prior": "halfcauchy(scale=5)"},
            "theta": {"prior": "norm(mu, tau)", "size": 8},
        },
        {"y": {"value": data["y"].tolist(), "se": data["se"].tolist()}},
        logged=("tau",),
    )


def diamonds(as_one_number: bool = False) -> Model:
    data = _table("diamonds.csv.gz")
    observed, design = data.pop("y").to_numpy(), (data - data.mean()).to_numpy()
    parameters = {
        "b": {"prior": "norm(0, 1)", "size": design.shape[1]},
        "Intercept": {"prior": "t(3, 8, 10)"},
        "sigma": {"prior": "t(3, 0, 10)", "low": 0},
    }

    def means(params: dict[str, Any]) -> dict[str, Any]:
        return {"y": params["Intercept"][:, None] + params["b"] @ design.T}

    def log_likelihood(params: dict[str, Any]) -> dict[str, Any]:
        each = stats.norm.logpdf(observed, means(params)["y"], params["sigma"][:, None])
        return {"log_likelihood": each.sum(axis=1)}

    if as_one_number:
        return Model(log_likelihood, parameters, {"log_likelihood": 0.0}, itself)
    return Model(means, parameters, {"y": {"value": observed.tolist(), "se": "sigma"}})


def itself(simulated: Any, observed: Any, params: Any) -> float:
    """The likelihood of a model whose one output is its log-likelihood."""
    return float(simulated["log_likelihood"])


def walk36() -> Model:
    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        onsets = weekly_onsets(np.exp(params["log_r"]).T, params["seeded"], 5e6)
        return {"cases": params["reported"][:, None] * np.column_stack(onsets)}

    parameters = {
        "seeded": {"prior": "lognorm(1, scale=200)"},
        "reported": {"prior": "beta(6, 14)"},
        "k": {"prior": "lognorm(0.7, scale=20)"},
        "step_sd": {"prior": "halfnorm(scale=0.2)"},
        "log_r": {"prior": "norm(0.3, 0.3)", "size": 36, "walk": "step_sd"},
    }
    targets = {"cases": _table("walk36.csv")["cases"].tolist()}
    return Model(simulate, parameters, targets, _NEGATIVE_BINOMIAL, ("seeded", "k", "step_sd"))


def regional_cases(r: Floats, seed: Floats) -> Floats:
    """The expected cases. Axes: any of the arguments' before the region, the region, the week."""
    return 0.2 * np.stack(weekly_onsets([np.exp(r)] * 10, np.exp(seed), 1e5), axis=-1)


def simulated_regions(count: int) -> Floats:
    """Cases by region and week, from hyperparameters like those behind `regions20`."""
    rng = np.random.default_rng(count)
    means = regional_cases(rng.normal(0.55, 0.2, count), rng.normal(3.2, 0.7, count))
    return rng.negative_binomial(12, 12 / (12 + means)).astype(float)


def regions(count: int) -> Model:
    """With 20 regions it has the reference's data, and otherwise simulated ones."""
    cases = _table("regions20.csv")["cases"] if count == 20 else simulated_regions(count).ravel()

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        return {"cases": regional_cases(params["r"], params["seed"]).reshape(-1, 10 * count)}

    parameters = {
        "k": {"prior": "lognorm(0.7, scale=10)"},
        "r_mean": {"prior": "norm(0.5, 0.3)"},
        "r_sd": {"prior": "halfnorm(scale=0.3)"},
        "seed_mean": {"prior": "norm(3, 1)"},
        "seed_sd": {"prior": "halfnorm(scale=1)"},
        "r": {"prior": "norm(r_mean, r_sd)", "size": count},
        "seed": {"prior": "norm(seed_mean, seed_sd)", "size": count},
    }
    targets = {"cases": cases.tolist()}
    return Model(simulate, parameters, targets, _NEGATIVE_BINOMIAL, ("k", "r_sd", "seed_sd"))


NATURAL_HISTORY = {
    "onset": (0.004, 0.7),
    "onset_power": (2.0, 0.3),
    "regression": (0.05, 0.9),
    "growth": (0.04, 0.7),
    "shrinking": (0.03, 0.9),
    "invasion": (0.02, 0.7),
    "invasion_power": (1.0, 0.4),
    "spread": (0.35, 0.6),
    "early_diagnosis": (0.25, 0.6),
    "late_diagnosis": (0.6, 0.6),
    "odds_of_finding_small": (3.0, 0.7),
    "odds_of_finding_large": (8.0, 0.7),
    "de_novo": (0.00004, 1.0),
    "lesion_mortality": (0.004, 0.9),
}
"""The median and the log sd of each lognormal prior."""


AGES, OBSERVED_AGES = np.arange(22.0, 81, 2), slice(14, None, 5)
"""The age at the end of each step, and the steps that end at 50, 60, 70 and 80."""


def two_years(state: tuple[Any, ...], age: Any, rates: Any, xp: Any = np) -> tuple[Any, Any]:
    """One step of a cohort with small and large lesions, and with early and late cancers.

    It gives the new state, and four outputs: the lesions that screening finds, the share of those
    that are large, and the rates at which early and late cancers are diagnosed.
    """

    def leaving(stock: Any, *hazards: Any) -> list[Any]:
        total = sum(hazards)
        return [-stock * xp.expm1(-2 * total) * each / total for each in hazards]

    well, small, large, early, late = state
    onset = rates["onset"] * (age / 50) ** rates["onset_power"]
    invasion = rates["invasion"] * (age / 50) ** rates["invasion_power"]
    begun, direct = leaving(well, onset, rates["de_novo"])
    healed, grown = leaving(small, rates["regression"], rates["growth"])
    shrunk, invaded, died = leaving(large, rates["shrinking"], invasion, rates["lesion_mortality"])
    spread, found_early = leaving(early, rates["spread"], rates["early_diagnosis"])
    (found_late,) = leaving(late, rates["late_diagnosis"])
    well, small = well - begun - direct + healed, small + begun - healed - grown + shrunk
    large = large + grown - shrunk - invaded - died
    early, late = early + invaded + direct - spread - found_early, late + spread - found_late
    alive = well + small + large + early + late
    seen_large = large / (1 + 1 / rates["odds_of_finding_large"])
    seen = small / (1 + 1 / rates["odds_of_finding_small"]) + seen_large
    outputs = [seen / alive, seen_large / seen, found_early / alive, found_late / alive]
    return (well, small, large, early, late), outputs


def natural_history_outputs(rates: dict[str, Any]) -> Floats:
    state, steps = (1.0, 0.0, 0.0, 0.0, 0.0), []
    for age in AGES:
        state, outputs = two_years(state, age, rates)
        steps.append(outputs)
    return np.stack([each for outputs in steps[OBSERVED_AGES] for each in outputs], axis=-1)


def natural_history_data() -> tuple[Floats, Floats]:
    """Values with standard errors of 1%, around the outputs of one draw from the priors."""
    rng = np.random.default_rng(14)
    truth = {name: rng.lognormal(np.log(m), s) for name, (m, s) in NATURAL_HISTORY.items()}
    outputs = natural_history_outputs(truth)
    return rng.normal(outputs, 0.01 * outputs), 0.01 * outputs


def natural_history() -> Model:
    values, errors = natural_history_data()
    return Model(
        lambda params: {"y": natural_history_outputs(params)},
        {name: stats.lognorm(s, scale=m) for name, (m, s) in NATURAL_HISTORY.items()},
        {"y": {"value": values.tolist(), "se": errors.tolist()}},
        logged=tuple(NATURAL_HISTORY),
    )
