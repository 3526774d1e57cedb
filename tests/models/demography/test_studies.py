"""Whole studies, on a small DEMOS project and on the synthetic population."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import yaml

import calib
from calib.engine.evaluator import Evaluator
from calib.models.demography import Demography, inputs
from calib.problem.model import Batch

EXITS = """
[employment_module_config.exit_model_calibration_procedure]
procedure_type = "rmse_error"
tolerance_type = "relative"
tolerance = 0.0001
[employment_module_config.exit_model_calibration_procedure.observed_values_table]
file_type = "csv"
table_name = "exits"
filepath = "exits.csv"
index_col = "year"
"""
SIMULTANEOUS = "[employment_module_config.simultaneous_calibration_config]\ntolerance = 20\n"
PERSONS = 'file_type = "csv"\ntable_name = "persons"\nfilepath = "persons.csv"\n'


def gaps(result):
    fit = result.fit.set_index("name")
    return (fit["simulated"] - fit["observed"]).abs()


def model_file(name, template, **keys):
    return yaml.safe_dump({"saved_object": {"name": name, "template": template, **keys}})


@pytest.mark.slow
def test_the_examples_own_marital_totals_are_out_of_reach(study):
    summary = study("experiment=demography_unreachable", "model.people=20000").summary

    assert not summary["converged"]
    assert any("Year 2019" in each and "unreachable" in each for each in summary["warnings"])


@pytest.mark.slow
def test_the_synthetic_study_writes_its_files(cli, tmp_path, shipped_models):
    done = cli("experiment=demography", "model.people=20000", "tracking=off", "out=run")
    out = tmp_path / "run"
    assert done.returncode == 0
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["strategy"], summary["converged"], summary["warnings"]) == ("newton", True, [])
    fit = pd.read_csv(out / "fit.csv", index_col="name")
    assert len(fit) == 54
    assert fit.loc["deaths[2011]", "observed"] == pytest.approx(1234 * 20 / 390)
    assert fit["simulated"].to_numpy() == pytest.approx(fit["observed"], abs=2e-5)

    totals = pd.read_csv(out / "totals.csv")
    assert totals["calibrated"].to_numpy() == pytest.approx(fit["simulated"], rel=1e-12)
    ledger, iterations = pd.read_parquet(out / "evaluations"), pd.read_csv(out / "iterations.csv")
    assert ledger.iloc[0][fit.index].tolist() == pytest.approx(totals["uncalibrated"].tolist())
    assert len(ledger) == len(iterations.drop_duplicates(["year", "calibration", "update"]))
    assert pd.read_csv(out / "trace.csv")["name"].str.endswith("/error").sum() == len(ledger)

    shift = summary["best"]["marriage_shift[2014]"]
    written = yaml.safe_load((out / "coefficients/2014/cohabitation.yaml").read_text())
    outcomes = written["saved_object"]["model_coeffs"]
    assert [outcomes["breakup"][0], outcomes["marriage"][0]] == [-1.991, -0.324 + shift]
    assert outcomes["marriage"][1:] == shipped_models["cohabitation"].values[1, 1:].tolist()
    assert len(pd.read_csv(out / "intercepts.csv")) == 9 * 10
    change = totals.groupby("total")["drawn"].sum()
    people = pd.read_parquet(out / "population.parquet")
    assert len(people) == 20_000 + change["births"] - change["deaths"]

    assert cli("resume", "run").returncode == 0
    assert pd.read_csv(out / "fit.csv", index_col="name").equals(fit)


def test_a_config_gets_its_own_rules_unless_newton_is_named(project, study):
    documented, newton = study(*project.words), study(*project.words, "strategy=newton")
    assert (documented.summary["strategy"], documented.summary["converged"]) == ("documented", True)
    deaths = documented.evaluations[["mortality_shift[2011]", "deaths[2011]"]].to_numpy()
    first = np.flatnonzero(deaths[:, 0])[0]
    assert deaths[first, 0] == pytest.approx(math.log(20 / deaths[first - 1, 1]))
    assert 1e-3 < gaps(documented)["workers[2011]"] <= 20
    assert (newton.summary["strategy"], newton.summary["converged"]) == ("newton", True)
    assert gaps(newton).max() < 2e-5


@pytest.mark.slow
def test_calibrated_files_need_no_further_shift(project, study, tmp_path):
    project.edit("demos.toml", "forecast_year = 2012", "forecast_year = 2011")
    study(*project.words, "strategy=newton", f"out={tmp_path / 'run'}")
    files = f"model.coefficients={tmp_path / 'run/coefficients/2011'}"
    again = study(*project.words, "strategy=newton", files)
    assert (again.summary["converged"], again.summary["metrics"]["updates"]) == (True, 0)


def test_per_model_employment_meets_a_share(project, study):
    project.edit("demos.toml", SIMULTANEOUS, EXITS)
    project.write("exits.csv", "year,share\n2011,0.02\n2012,0.3\n")
    result = study(*project.words)
    assert gaps(result)[["leaving_work_share[2011]", "leaving_work_share[2012]"]].max() <= 1e-4
    assert "workers[2011]" not in gaps(result)


def test_a_stop_at_max_iter_names_its_year_and_gap(project, study):
    project.edit("demos.toml", "tolerance = 0.5", "tolerance = 0\nmax_iter = 1")
    result = study(*project.words)
    (warning,) = (each for each in result.summary["warnings"] if "Year 2012, mortality" in each)
    assert not result.summary["converged"]
    assert "max_iter" in warning
    assert f"{gaps(result)['deaths[2012]']:.6g}" in warning


@pytest.mark.parametrize("strategy", ["newton", "documented"])
def test_the_loop_survives_the_death_of_everyone(project, study, strategy):
    project.write("deaths.csv", "year,count\n2011,1e9\n2012,0\n")
    result = study(*project.words, f"strategy={strategy}")
    assert not result.summary["converged"]
    assert np.isfinite([*result.best.values(), *result.fit["simulated"]]).all()


@pytest.mark.parametrize("words", ["budget=1", "budget=2", "budget=9", "seed=1"])
def test_the_fit_is_what_the_kernel_gives_at_the_best_shifts(project, study, words):
    result = study(*project.words, "strategy=newton", words)
    model = Demography(config=project.folder / "demos.toml").load(result.summary["seed"]).model
    assert model.simulate(Batch.of([result.best]))[0] == pytest.approx(result.fit["simulated"])
    assert result.summary["converged"] == (words == "seed=1")
    assert result.summary["evaluations"] <= result.summary["budget"]


def test_a_time_limit_leaves_a_true_fit(project, study, monkeypatch):
    monkeypatch.setattr(Evaluator, "out_of_time", property(lambda search: search.used >= 5))
    result = study(*project.words, "strategy=newton", "time_limit=60")
    model = Demography(config=project.folder / "demos.toml").load(0).model
    assert (result.summary["converged"], result.summary["evaluations"]) == (False, 5)
    # The copy that another machine would get.
    copy = pickle.loads(pickle.dumps(model))
    assert copy.simulate(Batch.of([result.best]))[0] == pytest.approx(result.fit["simulated"])


def test_a_general_strategy_runs(project, study):
    assert study(*project.words, "strategy=lhs", "budget=4").summary["failed"] == 0


def test_free_and_bounds_are_respected(project, study):
    result = study(*project.words, "strategy=newton", "free=mortality_shift")
    assert list(result.best) == ["mortality_shift[2011]", "mortality_shift[2012]"]
    assert gaps(result)["deaths[2012]"] < 1e-5 < gaps(result)["workers[2012]"]
    with pytest.warns(UserWarning):
        result = calib.calibrate(
            Demography(config=project.folder / "demos.toml"),
            parameters={"mortality_shift[2011]": [-0.01, 0.01]},
            strategy="newton",
        )
    assert (result.best["mortality_shift[2011]"], result.summary["converged"]) == (0.01, False)
    with pytest.raises(calib.InputError, match="together"):
        study(*project.words, "free=divorce_shift")


@pytest.mark.slow
def test_own_variables_and_models(project, study, tmp_path):
    formula = {
        "model_expression": "y ~ rich + hh_max_age + 1",
        "fitted_parameters": [-2, 1, "1e-2"],
    }
    project.write("models/a.yaml", model_file("smokes", "BinaryLogitStep", **formula))
    choices = {
        "spec_names": ["intercept", "smokes"],
        "model_coeffs": {"bus": [0, 1], "car": [1, 0]},
    }
    project.write("models/b.yml", model_file("travel", "MultinomialLogitStep", **choices))
    formula = {"model_expression": "y ~ true_hh_size + 1", "fitted_parameters": [10, 0.1]}
    project.write("models/c.yaml", model_file("income", "RegressionStep", **formula))
    project.write("smokes.csv", "year,share\n2011,0.2\n2012,0.15\n")
    project.write("travel.csv", "year,car,bus\n2011,600,100\n2012,500,200\n")
    project.write("income.csv", "year,count\n2011,1e8\n2012,2e8\n")
    procedure = EXITS.replace("employment_module_config.exit_model_", "income_module_config.")
    project.append(
        "demos.toml", procedure.replace("relative", "absolute").replace("exits", "income")
    )
    result = study(
        *project.words,
        "strategy=newton",
        "model.variables.rich='hh_income / true_hh_size > 50000'",
        "model.models.smokes.eligible='age >= 18'",
        "model.models.smokes.tolerance_type=relative",
        f"model.models.smokes.observed={project.folder / 'smokes.csv'}",
        "model.models.travel.level=household",
        f"model.models.travel.observed={project.folder / 'travel.csv'}",
        f"out={tmp_path / 'run'}",
    )
    assert result.summary["converged"]
    people = pd.read_parquet(tmp_path / "run/population.parquet")
    assert people.groupby(people["age"] >= 18)["smokes"].mean().tolist() == pytest.approx(
        [0, 0.15], abs=0.03
    )
    homes = pd.read_parquet(tmp_path / "run/households.parquet")
    assert homes["travel"].value_counts()[[1, 2]].tolist() == pytest.approx([200, 500], abs=60)
    assert homes["income"].sum() == pytest.approx(2e8)


@pytest.mark.parametrize("form", ["parquet", "h5", "shuffled", "excel", "spaces", "windows"])
def test_files_saved_in_other_ways_give_the_same_result(project, study, form):
    expected = study(*project.words).best
    people, path = pd.read_csv(project.folder / "persons.csv"), project.folder / "persons.csv"
    if form == "parquet":
        people.set_index("person_id").to_parquet(path)
    elif form == "h5":
        pytest.importorskip("tables")
        people.drop(columns="person_id").astype(float).to_hdf(path.with_suffix(".h5"), key="all")
        entry = PERSONS.replace("csv", "h5") + 'h5_key = "/all"\n'
        project.edit("demos.toml", PERSONS, entry)
    elif form == "shuffled":
        people.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(path, index=False)
        file = project.folder / "models/marriage.yaml"
        document = yaml.safe_load(file.read_text())
        saved = document["saved_object"]
        saved["model_coeffs"] = dict(reversed(saved["model_coeffs"].items()))
        file.unlink()
        project.write("models/anything.yaml", yaml.safe_dump(document, sort_keys=False))
    elif form == "excel":
        people.rename(columns=str.upper).to_csv(path, sep=";", decimal=",", encoding="utf-16")
    elif form == "spaces":
        people.rename(columns={"person_id": "id"}).to_csv(path, sep=" ", index=False)
        project.edit("demos.toml", '"person_id"', '"id"\ndelimiter = " "')
    else:
        project.edit("demos.toml", '"models"', r"'.\models'")
        for file in (project.folder / "demos.toml", project.folder / "models/mortality.yaml"):
            file.write_text(file.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert study(*project.words).best == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ('year,count\n2011,"1,480"\n2012,"1,500"\n', [1480, 1500]),
        ("year;count\n2011;1.480\n2012;1.500\n", [1480, 1500]),
        ("year,count\n2011,148.125\n2012,150.375\n", [148.125, 150.375]),
    ],
)
def test_counts_with_separators(project, rows, expected):
    project.write("workers.csv", rows)
    targets = Demography(config=project.folder / "demos.toml").load(0).targets
    observed = dict(zip(targets.names, targets.values, strict=True))
    assert [observed["workers[2011]"], observed["workers[2012]"]] == expected


def test_text_ids_and_other_columns_are_kept(project):
    people = pd.read_csv(project.folder / "persons.csv")
    people = people.assign(household_id="HU" + people["household_id"].astype(str), county="06041")
    people.to_csv(project.folder / "persons.csv", index=False)
    project.edit("demos.toml", PERSONS, PERSONS + 'custom_dtype_casting = {county = "object"}\n')
    model = Demography(config=project.folder / "demos.toml").load(0).model
    final, homes = model.run_with(dict.fromkeys(model.parameters, 0.0)).population.frames()
    assert homes["household_id"].is_unique
    assert set(homes["household_id"].str[:2]) == {"HU", "ne"}
    assert set(final.loc[final["person_id"] < 3000, "county"]) == {"06041"}


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("deaths.csv", "2012,25,\n", "", r"deaths\.csv \(table deaths\).*missing.*2012"),
        ("deaths.csv", "2012,25", "2012,", "missing.*2012"),
        ("deaths.csv", "2012,25", "2011,25", "row 3.*duplicate row for 2011"),
        ("deaths.csv", "25", "-25", "2012 is negative"),
        ("marital.csv", "2012,3,", "2012,4,", "observed_marrital_data.*2012 with MAR 3"),
        ("demos.toml", "0.08", "1.2", "calibration_target_share"),
        ("demos.toml", SIMULTANEOUS, EXITS, "exits.*share 12 for 2012 is outside 0 to 1"),
        ("demos.toml", SIMULTANEOUS, SIMULTANEOUS + EXITS, "simultaneous and per-model"),
        ("demos.toml", "tolerance = 20", "tolerance = -1", "tolerance"),
        ("demos.toml", "tolerance = 20", "max_iter = 5", "tolerance: this key is required"),
        ("demos.toml", "tolerance = 20", "tolerance = 1\nlearning_rate = 0", "learning_rate"),
        ("demos.toml", "tolerance = 20", "tolerance = 1\nmomentum_weight = 1", "momentum_weight"),
        ("demos.toml", "tolerance = 20", "tolerance = 1\nmax_itr = 1", "Did you mean 'max_iter'"),
        ("demos.toml", "rmse_error", "mae", "procedure_type"),
        ("demos.toml", "random_seed = 1", "", "random_seed: this key is required"),
        ("demos.toml", "forecast_year = 2012", "", "2013.*2020"),
        ("demos.toml", "random_seed = 1", 'random_seed = 1\nmodules = ["births"]', "'birth'"),
        ("demos.toml", '"observed_employment"', '"workers"', "named 'observed_employment'"),
        ("demos.toml", '"observed_employment"', '"persons"', "listed twice"),
        ("demos.toml", 'index_col = "person_id"', "", "needs index_col"),
        ("demos.toml", 'index_col = "year"', 'index_col = "count"', 'index_col = "year"'),
        ("demos.toml", "base_year =", "base_year", "not valid TOML"),
        ("models/mortality.yaml", "name: mortality", "name: death", "no model named 'mortality'"),
        ("models/mortality.yaml", " + 1", " + age + 1", "needs 14 numbers"),
        ("models/mortality.yaml", "-9.833", ".nan", "finite number"),
        ("models/mortality.yaml", "sex_female", "sex_femal", r"mortality\.yaml.*'sex_female'"),
        ("models/mortality.yaml", "BinaryLogitStep", "RegressionStep", "must be a BinaryLogit"),
        ("models/marriage.yaml", "married:", "wed:", "must be cohabitate, married"),
        ("persons.csv", "\n1,", "\n999999,", "household 1 has 0 heads"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(project, file, old, new, message):
    project.write("exits.csv", "year,share\n2011,0.02\n2012,12\n")
    if file == "persons.csv":
        project.append(file, "1,30,1,2,1,5,16,0,0,5000\n")
    project.edit(file, old, new)
    with pytest.raises(calib.InputError, match=message):
        Demography(config=project.folder / "demos.toml").load(0)


def test_hdf5_without_its_extra_says_what_to_install(project, monkeypatch):
    monkeypatch.setattr(inputs, "find_spec", lambda name: None)
    with pytest.raises(calib.InputError, match=r"calib\[hdf5\]"):
        inputs.TableSource(project.folder / "persons.csv", key="persons").read({}, "person_id")
