"""DEMOS's own files on a census sample, against independently computed values."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from calib.locations import SHIPPED
from calib.models.demography.coefficients import read_coefficients
from calib.models.demography.demos import DemosFile
from calib.models.demography.inputs import population_of
from calib.models.demography.model import Microsimulation
from calib.models.demography.specification import (
    MODEL_TEMPLATES,
    MODULE_MODELS,
    Goal,
    Specification,
)
from calib.models.demography.totals import logistic, softmax
from calib.models.demography.variables import Variables
from calib.problem.structure import Rule
from calib.strategies.intercept.rules import Equations, newton_rule, solve

COEFFICIENTS = "demography/data/small_example/calibrated_models_coefficients"
CALIBRATIONS = {
    "mortality": ("fatality", [469.82], [320], [-0.396443]),
    "birth": ("birth", [868.59], [620], [-0.358498]),
    "employment": ("employment", [46292.51], [49000], [-0.325354]),
    "household_reorg": (
        "household_reorg",
        [44673.70, 9407.47],
        [43700, 9400],
        [-1.212947, -0.807112],
    ),
    "kids_move": ("kids_moving", [0.086593], [0.10], [-0.841190]),
}


@pytest.fixture(scope="module")
def models(reference):
    return read_coefficients(reference / COEFFICIENTS, MODEL_TEMPLATES)


@pytest.fixture(scope="module")
def repeated(census):
    copies = [census.assign(household_id=census["household_id"] * 17 + n) for n in range(17)]
    return pd.concat(copies, ignore_index=True).assign(person_id=lambda table: table.index)


@pytest.fixture(scope="module")
def tasks(repeated, models):
    """Each calibration as the year loop poses it, on people who have not aged."""
    found = {}

    def choose(calibration, totals):
        targets = np.array(CALIBRATIONS[calibration.name][2], dtype=float)
        found[calibration.name] = Equations(totals, targets, np.zeros(len(targets)))
        return np.zeros(len(targets))

    population = population_of(repeated)
    for name, (module, *_) in CALIBRATIONS.items():
        goals = {name: Goal.of(name, {}, Rule(0))}
        specification = Specification(
            population, range(1, 2), (module,), models, goals, "newton", (0,)
        )
        Microsimulation(specification).run(choose)
    return found


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        ("fatality", {"mortality": (5961, [27.6364])}),
        ("birth", {"birth": (944, [51.0938])}),
        ("kids_moving", {"kids_move": (673, [131.9164])}),
        (
            "employment",
            {"enter_labor_force": (1986, [1599.7371]), "exit_labor_force": (2648, [311.1742])},
        ),
        (
            "household_reorg",
            {
                "marriage": (2061, [20.7824, 87.5016]),
                "cohabitation": (137, [3.9254, 26.6886]),
                "divorce": (1185, [15.8748]),
            },
        ),
    ],
)
def test_check_values(census, models, monkeypatch, module, expected):
    seen, utilities = {}, Variables.utilities

    def spy(self, model, rows, households):
        values = utilities(self, model, rows, households)
        seen[model.name] = (len(rows), pytest.approx(softmax(values).sum(axis=1), abs=6e-5))
        return values

    monkeypatch.setattr(Variables, "utilities", spy)
    specification = Specification(
        population_of(census), range(1, 2), (module,), models, {}, "newton", (0,)
    )
    Microsimulation(specification).run_with({})
    assert expected == seen


def test_starting_stocks(tasks):
    totals = tasks["household_reorg"].totals
    assert (totals.married, totals.divorced) == (17 * 2543, 17 * 547)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_newton_finds_the_exact_shifts_in_six_updates(tasks, name):
    _, start, _, exact = CALIBRATIONS[name]
    solution = solve(tasks[name], "newton", newton_rule(tasks[name]))
    assert solution.iterations[0].totals == pytest.approx(start, rel=1e-5)
    assert solution.converged
    assert solution.updates <= 6
    assert solution.shifts == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "method", "rule", "updates"),
    [
        ("mortality", "documented", Rule(0.5), 2),
        ("birth", "documented", Rule(0.5), 3),
        ("employment", "documented", Rule(100, 20, 2.5, 0.3, 0.5), 5),
        ("kids_move", "documented", Rule(0.001, 100), 16),
        ("mortality", "newton", Rule(0.5), 3),
        ("birth", "newton", Rule(0.5), 3),
        ("employment", "newton", Rule(0.5), 2),
        ("household_reorg", "newton", Rule(0.5), 4),
        ("kids_move", "newton", Rule(0.001), 2),
    ],
)
def test_updates_to_tolerance(tasks, name, method, rule, updates):
    solution = solve(tasks[name], method, rule)
    assert (solution.status, solution.updates) == ("met", updates)


@pytest.mark.parametrize(
    ("name", "weight", "error"), [("employment", 0.5, 142), ("household_reorg", 1, 265)]
)
def test_momentum_misses_after_twenty_updates(tasks, name, weight, error):
    solution = solve(tasks[name], "documented", Rule(0, 20, 2.5, 0.3, weight))
    assert (solution.status, solution.updates, round(solution.error)) == ("max_iter", 20, error)


def test_the_default_share_of_kids_is_unreachable(tasks):
    task = replace(tasks["kids_move"], targets=np.array([0.12]))
    solution = solve(task, "newton", newton_rule(task))
    assert solution.status == "unreachable"
    assert solution.totals[0] == pytest.approx(0.114156, abs=1e-5)


def test_one_draw_of_deaths_varies_by_sixteen(tasks):
    chances = logistic(tasks["mortality"].totals.utilities - 0.396443)
    assert np.sqrt((chances * (1 - chances)).sum()) == pytest.approx(16, abs=2)


def test_income_variables(census, models):
    homes = pd.DataFrame({"household_id": census["household_id"].unique()})
    homes = homes.assign(job_industry=2, job_occupation=4, state_quart=3)
    population = population_of(census, homes)
    rows = np.arange(len(homes))
    found = Variables(population, {}).utilities(models["income"], rows, households=True)[0]
    heads = census[census["relate"] == 0].set_index("household_id").sort_index()
    race = {2: -0.2822124, 6: -0.1573647, 7: -0.1559694, 8: -0.258431}
    race |= dict.fromkeys((3, 4, 5), -0.1492966)
    education = pd.cut(
        heads["edu"], [-1, 14, 17, 18, 24], labels=[0, 0.4372168, 0.7482159, 0.8479667]
    )
    expected = (
        (9.2866172 - 0.0847078 + 0.5492689 + 0.026867)
        + 0.0038117 * heads["age"]
        + 0.1245698 * census.groupby("household_id").size()
        + education.astype(float)
        + heads["race_id"].map(race).fillna(0)
    )
    assert found == pytest.approx(expected.to_numpy())


def test_shipped_coefficients_are_those_of_demos(models, shipped_models):
    for name in (name for names in MODULE_MODELS.values() for name in names):
        ours, theirs = shipped_models[name], models[name]
        order = [0, *(1 + ours.terms.index(term) for term in theirs.terms)]
        assert ours.outcomes == theirs.outcomes
        assert ours.values[:, order] == pytest.approx(theirs.values, rel=1e-4)


@pytest.mark.slow
def test_the_example_config_runs_as_it_is(reference, census, tmp_path, study):
    pytest.importorskip("tables")
    folder = shutil.copytree(
        reference / "demography", tmp_path / "demos", copy_function=shutil.copyfile
    )
    (folder / "data/small_example").chmod(0o755)
    store = folder / "data/small_example/small_example_tables.h5"
    census.set_index("person_id").to_hdf(store, key="persons")
    homes = pd.DataFrame(index=pd.Index(census["household_id"].unique(), name="household_id"))
    homes.assign(lcm_county_id="06041").to_hdf(store, key="households")
    config = folder / "configuration/demos_config_small_example.toml"
    goals = DemosFile(config).goals(tuple(MODULE_MODELS))
    assert goals["employment"].rule == Rule(100, 20, 2, 0.3, 0.5)
    assert goals["household_reorg"].observed[2011].tolist() == [157251, 31066]
    assert goals["mortality"].observed[2019] == [1352]

    result = study("experiment=demography", f"model.config={config}")
    # The totals are for 65 times as many people.
    assert (result.summary["strategy"], result.summary["converged"]) == ("documented", False)
    assert len(result.fit) == 54
    assert np.isfinite(list(result.best.values())).all()
    warnings = " ".join(result.summary["warnings"])
    for expected in ("geoid_col", "household_rebalancing", "hsize_ct", "Year 2011, employment"):
        assert expected in warnings


@pytest.mark.slow
def test_nine_years(reference, repeated, tmp_path, study):
    totals = pd.read_csv(SHIPPED / "demography/totals.csv", index_col="year")
    totals = totals * [0.26, 0.26, 0.26, 43700 / 157251, 9400 / 31066]
    totals.to_csv(tmp_path / "totals.csv")
    repeated.to_parquet(tmp_path / "persons.parquet")
    result = study(
        "experiment=demography",
        f"model.population={tmp_path / 'persons.parquet'}",
        f"model.totals={tmp_path / 'totals.csv'}",
        f"model.coefficients={reference / COEFFICIENTS}",
    )
    fit = result.fit.set_index("name")
    missed = set(fit.index[(fit["simulated"] - fit["observed"]).abs() > 1e-4])
    assert missed == {
        f"{each}[{year}]" for each in ("married", "divorced") for year in (2013, 2018, 2019)
    }
    assert result.summary["metrics"]["people_at_end"] == pytest.approx(103_700, abs=300)
