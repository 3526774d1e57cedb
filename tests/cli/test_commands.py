import json
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml

import calib
from calib import catalog
from calib.locations import SHIPPED

QUICK = ("tracking=off", "backend.workers=0", "strategy=lhs", "budget=20")


@pytest.fixture
def starter(cli, tmp_path, undrawn):
    assert cli("init", ".").returncode == 0
    return tmp_path


def resolved(cli, *words):
    done = cli(*words, "--cfg")
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)


@pytest.mark.slow
def test_the_starter_runs_as_it_is_and_fills_its_folder(cli, tmp_path, monkeypatch):
    cli("init", "my folder")
    monkeypatch.chdir(tmp_path / "my folder")
    done = cli("experiment=my_study", "tracking=off")
    (out,) = (tmp_path / "my folder").glob("outputs/my_study/*")
    summary = json.loads((out / "summary.json").read_text())

    assert done.returncode == 0 and "report.html" in done.stdout and "━" in done.stderr
    assert summary["converged"] and summary["format_version"] == 1
    assert {
        "experiment",
        "strategy",
        "seed",
        "failed",
        "search_seconds",
        "mlflow_run_id",
    } < summary.keys()
    assert pd.read_csv(out / "best.csv")["name"].tolist() == ["beta", "gamma", "r0"]
    fit = pd.read_csv(out / "fit.csv")
    assert list(fit) == ["name", "observed", "simulated"]
    assert fit["simulated"].tolist() == pytest.approx(fit["observed"].tolist(), rel=0.15)
    assert pd.read_csv(out / "posterior.csv")["weight"].sum() == pytest.approx(1)
    assert len(pd.read_parquet(out / "evaluations")) == summary["evaluations"] <= 10_000
    assert (out / "report.html").read_text().count("<img") == len(list(out.glob("plots/*.png")))
    assert "exists already" in cli("init", ".").stderr


@pytest.mark.slow
def test_a_stored_config_repeats_the_study_from_anywhere(cli, starter, monkeypatch):
    cli("experiment=my_study", *QUICK, "seed=4", "out=a")
    (starter / "elsewhere").mkdir()
    monkeypatch.chdir(starter / "elsewhere")

    assert cli("--config", "../a/config.yaml", "out=b").returncode == 0
    pd.testing.assert_frame_equal(calib.load("b").evaluations, calib.load("../a").evaluations)


def test_a_used_folder_is_never_overwritten(cli, starter):
    (starter / "a").mkdir()
    (starter / "a" / "notes.txt").write_text("mine")
    done = cli("experiment=my_study", *QUICK, "out=a")

    assert done.returncode == 2 and "not empty" in done.stderr
    assert [path.name for path in (starter / "a").iterdir()] == ["notes.txt"]


def test_a_refused_study_leaves_its_folder_free(cli, starter):
    (starter / "wrong.csv").write_text("name,value,se\npeek,1,1\n")
    done = cli("experiment=my_study", *QUICK, "targets=wrong.csv", "out=a")

    assert done.returncode == 2 and "Did you mean 'peak'" in done.stderr
    assert cli("experiment=my_study", *QUICK, "out=a").returncode == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("experiment=zambia_stag1", "Did you mean 'zambia_stage1'"),
        ("experiment=my_study strategy=smcc", "Did you mean 'smc'"),
        ("experiment=my_study budgt=5", "Did you mean 'budget'"),
        ("experiment=my_study budget=many", "budget: Input should be a valid integer"),
        ("experiment=my_study budget=0", "budget: Input should be greater than 0"),
        ("experiment=my_study seed=-1", "seed"),
        ("experiment=my_study seed=1,2", "Add -m"),
        ("experiment=my_study strategy.populaton=5", "Did you mean 'population'"),
        ("experiment=my_study backend=rey", "Did you mean 'ray'"),
        ("experiment=my_study backend.wrkers=1", "Did you mean 'workers'"),
        ("experiment=my_study backend.address=auto", "needs backend=ray"),
        ("experiment=my_study tracking.uri=file:runs", "sqlite:///"),
        ("experiment=my_study model.function=modle.py:simulate", "modle.py"),
        ("experiment=my_study model.function=model.py:simulat", "Did you mean 'simulate'"),
        ("experiment=my_study parameters.beta.high=0", "parameters.beta: low"),
        ("experiment=my_study strategy=curves", "These do: "),
        ("experiment=my_study about=${nothing}", "nothing"),
        ("experiment=zambia_stage1 model.solvr=microsim", "Did you mean 'solver'"),
        ("experiment=zambia_stage1 model.inputs=nowhere", "nowhere"),
        ("experiment=zambia_stage1 parameters.hpv_to_cin1_61=2", "Did you mean 'hpv_to_cin1_"),
        ("experiment=my_study distance=targets:f", "Cannot load targets:f"),
        ("experiment=my_study parameters.peple=5", "Did you mean 'people'"),
        ("seed=1", "experiment=NAME"),
        ("experiment=my_study stray", "key=value"),
        ("lst", "Did you mean 'list'"),
        ("resume nowhere", "no study.json"),
        ("report", "required"),
        ("compare conf model.py", "no output folder"),
        ("ui", "Run a study first"),
    ],
)
def test_bad_input_has_status_2_and_names_its_cause(cli, starter, words, message):
    done = cli(*words.split())

    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert not list(starter.glob("outputs/*/*"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: [", "bad.yaml"),
        ("seed: 1\nseed: 2", "duplicate key seed"),
        ("- a", "bad"),
        ("strategy: [smc, lhs]", "strategy: expected keys"),
        ("settings: {smc: 5}", "settings.smc: expected keys"),
        ("model: {command: 5}", "list of words"),
        ("defaults: [absent]", "absent"),
    ],
)
def test_a_broken_config_file_is_named(cli, starter, text, message):
    (starter / "conf" / "experiment" / "bad.yaml").write_text(text)
    done = cli("experiment=bad")

    assert done.returncode == 2 and message in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_reads_the_same(cli, starter, encoding):
    file = starter / "conf" / "experiment" / "my_study.yaml"
    file.write_text(file.read_text().replace("Transmission", "Côte d’Ivoire"))
    clean = resolved(cli, "experiment=my_study")
    file.write_text(file.read_text(), encoding, newline="\r\n")

    assert resolved(cli, "experiment=my_study") == clean
    assert "Côte d’Ivoire" in cli("list").stdout


def test_a_path_is_relative_to_whoever_names_it(cli, starter):
    (starter / "conf" / "experiment" / "child.yaml").write_text(
        "defaults: [example_function]\ntargets: own.csv"
    )
    for file in ("conf/experiment/own.csv", "typé (1).csv"):
        (starter / file).write_text("name,value,se\npositive[0],1,1")

    config = resolved(cli, "experiment=child")
    assert config["model"]["function"] == "shipped:examples/waning.py:one"
    assert config["targets"] == str(starter / "conf" / "experiment" / "own.csv")
    assert resolved(cli, "experiment=child", "targets=typé (1).csv")["targets"] == str(
        starter / "typé (1).csv"
    )


@pytest.mark.parametrize(
    "choice",
    [
        "strategy: {name: lhs, keep: 7}",
        "defaults: [{override /strategy: lhs}]\nstrategy: {keep: 7}",
    ],
)
def test_settings_stay_with_their_strategy(cli, starter, choice):
    file = starter / "conf" / "experiment" / "my_study.yaml"
    settings = "\nsettings: {grid: {points: 3, budget: 9}}"
    file.write_text(file.read_text().replace("strategy: auto", choice + settings))

    assert resolved(cli, "experiment=my_study")["strategy"] == {"name": "lhs", "keep": 7}
    assert resolved(cli, "experiment=my_study", "keep=2", "strategy=sobol")["strategy"] == {
        "name": "sobol",
        "keep": 2,
    }
    renamed = resolved(cli, "experiment=my_study", "strategy.name=sobol", "settings.sobol.keep=3")
    assert renamed["strategy"] == {"name": "sobol", "keep": 3}
    grid = resolved(cli, "experiment=my_study", "strategy=grid")
    assert (grid["strategy"], grid["budget"]) == ({"name": "grid", "keep": 50, "points": 3}, 9)
    assert resolved(cli, "experiment=my_study", "budget=5", "strategy=grid")["budget"] == 5


def test_list_has_a_line_for_everything_and_loads_nothing_heavy(starter):
    code = "import sys; from calib.cli.main import main; main(['-h']); main(['list']); "
    code += "print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)

    for name in ["my_study", *catalog.entries("experiment"), *catalog.entries("strategy")]:
        assert re.search(rf"^  {name} +\S", printed, re.MULTILINE)
    assert not {"numpy", "pandas", "hydra", "pydantic"} & set(printed.splitlines()[-1].split())


@pytest.mark.slow
def test_check_estimates_the_cost_and_notices_unseeded_noise(cli, starter):
    (starter / "loose.py").write_text("import os\ndef f(params): return list(os.urandom(3))")
    good, loose = (
        cli("check", "experiment=my_study", *more) for more in ([], ["model.function=loose.py:f"])
    )

    assert good.returncode == 0 and "Estimated cost" in good.stdout and "Warning" not in good.stdout
    assert "two results for one seed" in loose.stdout
    assert not (starter / "outputs").exists() and not (starter / "mlruns").exists()


@pytest.mark.slow
def test_a_model_that_always_fails_has_status_1_and_shows_its_line(cli, starter):
    (starter / "broken.py").write_text("def f(params, rng):\n    return params['betta']\n")
    done = cli("experiment=my_study", "tracking=off", "model.function=broken.py:f")

    assert (
        done.returncode == 1
        and 'broken.py", line 2' in done.stderr
        and "KeyError: 'betta'" in done.stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["example_function", "example_vectorized", "example_numba"])
def test_the_examples_find_the_least_squares_answer(study, experiment):
    from scipy.optimize import curve_fit

    table = pd.read_csv(SHIPPED / "examples" / "targets.csv")
    expected, _ = curve_fit(
        lambda t, a, b: a * 2.718282 ** (-b * t), range(1, 6), table["value"], sigma=table["se"]
    )
    posterior = study(f"experiment={experiment}", "budget=8000", "backend.workers=0").posterior

    assert (posterior["weight"] @ posterior[["take", "waning"]]).tolist() == pytest.approx(
        expected, abs=0.015
    )
