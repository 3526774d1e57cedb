"""The two experiments, and their table."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from calib.cli.compose import parse_overrides
from calib.cli.run import plan_from
from calib.config.suitability import suitable_strategies
from calib.errors import InputError
from calib.locations import SHIPPED
from calib.models.dementia import Dementia
from calib.models.dementia.cohort import read_strata
from calib.models.dementia.microsim import PARAMETERS, UNCALIBRATED
from calib.problem.model import Batch

TABLE = SHIPPED / "dementia" / "nursing_home_months.csv"
PLACE, TIME = "experiment=dementia_place_of_death", "experiment=dementia_time_in_home"


def rmse(result):
    return np.sqrt(np.mean((result.fit["simulated"] - result.fit["observed"]) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "papers", "error"),
    [
        (["seed=1"], (0.488, 0.484, 0.492), 0.0011),
        pytest.param(["seed=2"], (0.488, 0.484, 0.492), 0.0011, marks=pytest.mark.slow),
        (["strategy=mcmc"], (0.489, 0.469, 0.505), 0.007),
    ],
)
def test_place_of_death_gives_the_papers_predictions(study, words, papers, error):
    result = study(PLACE, *words)
    metrics = result.summary["metrics"]
    found = [metrics[f"predictive_{each}"] for each in ("mean", "low", "high")]
    assert found == approx(papers, abs=error)
    assert result.fit["simulated"].tolist() == approx(found[:1])
    assert len(result.posterior) == 100
    assert result.posterior["intercept"].mean() == approx(-6.44, abs=0.12)


@pytest.mark.parametrize("strategy", ["smc", "imabc"])
def test_the_other_methods_agree_on_the_intercept(study, strategy):
    posterior = study(PLACE, f"strategy={strategy}").posterior
    assert posterior["intercept"] @ posterior["weight"] == approx(-6.44, abs=0.12)


def test_uncalibrated_months_are_near_the_papers():
    model = Dementia(strata=TABLE, people=1000, repeats=20).load(0).model
    months = model.simulate(Batch.of([dict(zip(PARAMETERS, UNCALIBRATED, strict=True))]))[0]
    table = read_strata(TABLE)
    assert np.sqrt(np.mean((months / table.published["uncalibrated"] - 1) ** 2)) < 0.1
    assert np.sqrt(np.mean((months - table.targets.values) ** 2)) == approx(6.17, abs=0.05)


@pytest.mark.slow
def test_time_in_home_by_rejection_beats_the_paper(study):
    result = study(TIME, "stages.line.budget=6000", "samples=200")
    assert result.summary["metrics"]["rmse"] == approx(rmse(result))
    assert rmse(result) <= 1.09
    metrics, best = result.summary["metrics"], result.best
    on_line = metrics["line/line_intercept"] + metrics["line/line_slope"] * best["shape"]
    assert best["intercept"] == approx(on_line)


@pytest.mark.slow
def test_time_in_home_by_mcmc_beats_the_paper(study):
    shorter = "stages.line.budget=6000", "chains=8", "steps=600", "burn_in=150", "thin=2"
    assert rmse(study(TIME, "strategy=mcmc", *shorter)) <= 0.91


@pytest.mark.slow
def test_smc_frees_all_five_parameters(study):
    result = study(TIME, "strategy=smc", "budget=10000", "samples=400")
    assert [each["name"] for each in result.summary["stages"]] == ["fit"]
    assert rmse(result) <= 0.70


def test_every_optimiser_skips_the_line():
    plan = plan_from(parse_overrides([TIME, "strategy=smc"]), None, None)
    suitable = set(suitable_strategies(plan.main.problem({}, {})))
    on_the_line = suitable - set(plan.config.stages[0].skip_for)
    assert on_the_line == {"rejection", "mcmc", "imabc", "pilot", "coverage", "confirm"}


def test_the_fit_depends_on_neither_the_papers_columns_nor_how_the_table_is_saved(study, tmp_path):
    table = pd.read_csv(TABLE).iloc[::-1, :5]
    table["race"] = table["race"].str.upper()
    table.to_csv(tmp_path / "mine.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    words = TIME, "strategy=sobol", "budget=64"
    mine, shipped = study(*words, f"model.strata={tmp_path / 'mine.csv'}"), study(*words)
    assert mine.best == shipped.best
    assert mine.fit.equals(shipped.fit)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("whit,male,1,12,2", "row 3, column 'race'.*Did you mean 'white'"),
        ("white,x,1,12,2", "row 3, column 'sex'"),
        ("white,male,0,12,2", "row 3, column 'months_from'"),
        ("white,male,13,12,2", "row 3, column 'months_to'"),
        ("white,male,1,12,60", "row 3, column 'target'.*in months"),
        ("white,male,25,36,4", "row 3.*also in row 2"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, row, message):
    path = tmp_path / "strata.csv"
    path.write_text(f"race,sex,months_from,months_to,target\nwhite,male,25,36,3.9\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_strata(path)
