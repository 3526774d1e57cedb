"""These tests share one store and one server, as each takes seconds to make."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import openpyxl
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.tracking import content
from calib.tracking.store import Store
from calib.tracking.tracker import table_link
from calib.tracking.ui import free_port, serving
from calib.tracking.view import STANDING, VIEW_TAG

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("mlflow"),
    pytest.mark.slow,
]

CORE = {
    "best_distance",
    "best_distance_so_far",
    "elapsed_seconds",
    "evaluations",
    "failed",
    "converged",
    "search_seconds",
}
STRATEGIES = ("lhs", "smc", "cmaes", "least_squares")


def launch(folder, *words, **environment):
    command = [sys.executable, "-m", "calib", *words]
    return subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder in which four studies were started at once, with no store yet."""
    folder = tmp_path_factory.mktemp("project")
    started = [
        launch(
            folder,
            "experiment=example_vectorized",
            f"strategy={name}",
            "budget=1500",
            f"out={name}",
        )
        for name in STRATEGIES
    ]
    for process in started:
        said = process.communicate()[0]
        assert process.returncode == 0 and "MLflow: run" in said, said
    return folder


@pytest.fixture(scope="module")
def uri(project):
    return f"sqlite:///{project}/mlruns/mlflow.db"


@pytest.fixture(scope="module")
def client(uri):
    return Store(uri).client


@pytest.fixture(scope="module")
def server(uri):
    with serving(uri, free_port(None)) as (address, _):
        yield address


def children(client, run):
    return client.search_runs(
        [run.info.experiment_id], f"tags.mlflow.parentRunId = '{run.info.run_id}'"
    )


def test_four_studies_at_once_are_all_logged_alike(project, client):
    for name in STRATEGIES:
        summary = calib.load(project / name).summary
        run = client.get_run(summary["mlflow_run_id"])
        files = {each.path for each in client.list_artifacts(run.info.run_id)}
        curve = client.get_metric_history(run.info.run_id, "best_distance_so_far")

        assert (run.info.status, run.info.run_name) == ("FINISHED", f"{name}, seed 0")
        assert run.data.metrics.keys() >= CORE
        assert run.data.metrics["best_distance"] == summary["best_distance"]
        failed = [check["code"] for check in summary["checks"] if not check["passed"]]
        assert run.data.tags["calib.failed_checks"] == (" ".join(failed) or "none")
        assert run.data.metrics["check/far_targets"] == summary["metrics"]["far_targets"]
        assert max(each.step for each in curve) == summary["evaluations"]
        assert (run.data.params["strategy.name"], run.data.params["budget"]) == (name, "1500")
        assert len(run.data.tags["input.waning.py"]) == 64 and run.data.tags["version.numpy"]
        assert files >= {"report.html", "plots", "evaluations", "best.csv", "config.yaml", "tables"}
        assert run.info.artifact_uri.startswith((project / "mlruns").as_uri())
        kinds = {each.data.tags["calib.kind"] for each in children(client, run)}
        assert kinds == {"trial" if name == "cmaes" else "set"}


def test_an_experiment_is_compared_from_a_server(project, client, server, cli):
    done = cli("compare", "example_vectorized", f"tracking.uri={server}", "out=compared")
    experiment = client.get_experiment_by_name("example_vectorized").experiment_id
    (run,) = client.search_runs([experiment], "tags.`calib.kind` = 'comparison'")

    assert done.returncode == 0, done.stderr
    assert set(pd.read_csv("compared/comparison.csv")["strategy"]) == set(STRATEGIES)
    assert "comparison.html" in {each.path for each in client.list_artifacts(run.info.run_id)}
    assert (
        "Did you mean 'example_vectorized'"
        in cli("compare", "example_vectorised", f"tracking.uri={server}").stderr
    )


def test_the_view_puts_converged_runs_first_and_a_comparison_fills_its_columns(uri, client, cli):
    words = ["experiment=boarding_school", "strategy=bayes", "budget=1000,20", "report=false"]
    assert cli("-m", *words, f"tracking.uri={uri}").returncode == 0
    experiment = client.get_experiment_by_name("boarding_school")
    view = json.loads(experiment.tags[VIEW_TAG])
    order = f"{view['orderByKey']} {'ASC' if view['orderByAsc'] else 'DESC'}"
    runs = client.search_runs([experiment.experiment_id], view["searchFilter"], order_by=[order])
    columns = [each.split("`")[1] for each in view["selectedColumns"]]

    assert [run.data.tags[STANDING] for run in runs] == ["most trusted", "not converged"]
    assert runs[0].data.metrics["posterior_distance"] == 0
    assert runs[1].data.metrics["posterior_distance"] > 0
    assert set(columns) <= {*runs[0].data.metrics, *runs[0].data.tags}
    assert any(each.startswith("posterior_mean/") for each in columns)

    assert cli("resume", runs[1].data.tags["calib.out"], "budget=40").returncode == 0
    assert client.get_run(runs[1].info.run_id).data.tags[STANDING] == "resumed since compared"


def test_awkward_names_and_a_huge_config_stay_text(uri, client, tmp_path):
    names = ["beta[0]", "<b>x</b>", "=1+1", "$\\frac{$", "weight", "${seed}"]
    parameters = dict.fromkeys(names, (0, 1)) | {f"fixed {n}": n for n in range(300)}
    parameters["table"] = {"value": list(range(2000))}
    result = calib.calibrate(
        lambda params, rng: {name: params[name] + rng.normal() for name in names},
        parameters,
        dict.fromkeys(names, 0.5),
        strategy="rejection",
        budget=500,
        workers=0,
        experiment="<script>alert(1)</script>",
        out=tmp_path,
        tracking=uri,
    )
    run = client.get_run(result.summary["mlflow_run_id"])
    page = (tmp_path / "report.html").read_text()

    assert run.info.status == "FINISHED" and len(run.data.params) > 300
    assert "<b>x" not in page and "<script" not in page and "&lt;b&gt;x&lt;/b&gt;" in page
    sheet = openpyxl.Workbook().active
    for file in tmp_path.glob("*.csv"):
        for row in (
            pd.read_csv(file, header=None, dtype=str, keep_default_na=False).to_numpy().tolist()
        ):
            sheet.append(row)
    assert not [cell.value for row in sheet for cell in row if cell.data_type == "f"]
    assert calib.load(tmp_path).fit["name"].tolist() == list(result.best) == names


@given(st.text(max_size=300))
def test_any_name_becomes_a_key_that_mlflow_accepts(name):
    from mlflow.utils.validation import _validate_length_limit, _validate_param_name

    key = content.key(name)
    _validate_param_name(key)
    assert _validate_length_limit("key", 250, key) == key != content.key(name + "?")


def test_an_interrupt_marks_the_run_killed_and_resume_continues_it(project, client, server, cli):
    (project / "slow.py").write_text(
        "import os, time\n"
        "def f(params):\n"
        "    time.sleep(float(os.environ.get('PAUSE', 0)))\n"
        "    return {'positive': [params['take']] * 5}\n"
    )
    secret = server.replace("//", "//ann:hunter2@")
    words = [
        "experiment=example_function",
        "model.function=slow.py:f",
        "strategy=sobol",
        "budget=5000",
    ]
    process = launch(project, *words, "out=cut", f"tracking.uri={secret}", PAUSE="0.05")
    while not (project / "cut" / "tracking.json").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    run = json.loads((project / "cut" / "tracking.json").read_text())["run"]
    assert client.get_run(run).info.status == "RUNNING"
    process.send_signal(signal.SIGTERM)
    said = process.communicate()[0]

    assert process.returncode == 130 and client.get_run(run).info.status == "KILLED"
    assert cli("resume", project / "cut", "budget=6000").returncode == 0
    logged = client.get_run(run)
    assert calib.load(project / "cut").summary["mlflow_run_id"] == run
    assert (logged.info.status, logged.data.metrics["evaluations"]) == ("FINISHED", 6000)
    assert (logged.data.params["budget"], logged.data.tags["changed.budget"]) == ("5000", "6000")
    stored = [path.read_bytes() for path in project.rglob("*") if path.is_file()]
    assert "hunter2" not in said and not any(b"hunter2" in each for each in stored)


def test_a_study_outlives_its_server_and_is_logged_later(
    project, client, uri, cli, monkeypatch, tmp_path
):
    (tmp_path / "waits.py").write_text(
        "import os, time\n"
        "def f(params):\n"
        "    while not os.path.exists('go'): time.sleep(0.05)\n"
        "    return {'positive': [params['take']] * 5}\n"
    )
    shutil.copy(project / "mlruns" / "mlflow.db", tmp_path)
    words = ["experiment=example_function", "model.function=waits.py:f", "strategy=lhs", "budget=9"]
    with serving(f"sqlite:///{tmp_path}/mlflow.db", free_port(None)) as (address, _):
        variables = {
            "MLFLOW_TRACKING_URI": address.replace("//", "//ann:hunter2@"),
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        }
        process = launch(tmp_path, *words, "out=a", **variables)
        while not (tmp_path / "a" / "tracking.json").exists():
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.1)
        family = psutil.Process(process.pid).children(recursive=True)
    (tmp_path / "go").touch()
    said = process.communicate()[0]

    assert process.returncode == 0 and "calib report" in said and "hunter2" not in said
    assert calib.load("a").summary["evaluations"] == 9
    assert not any(each.is_running() for each in family)
    (tmp_path / "a" / "report.html").unlink()
    assert cli("report", "a", f"tracking.uri={uri}").returncode == 0
    assert client.get_run(calib.load("a").summary["mlflow_run_id"]).data.metrics["evaluations"] == 9
    assert (tmp_path / "a" / "report.html").exists()


@pytest.fixture
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # No name resolves, so neither a page nor the browser itself can leave the machine.
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        opened = playwright.chromium.launch(executable_path=chromium, args=[rules])
        yield opened
        opened.close()


def test_our_pages_and_the_mlflow_ui_open_in_a_browser(project, client, server, browser, cli):
    cli("compare", project / "lhs", project / "smc", "tracking=off", f"out={project / 'page'}")
    for file in (project / "smc" / "report.html", project / "page" / "comparison.html"):
        page, requests, errors = browser.new_page(), [], []
        page.on("request", lambda request, seen=requests: seen.append(request.url))
        page.on("console", lambda message, seen=errors: seen.append(message.text))
        page.on("pageerror", lambda error, seen=errors: seen.append(error))
        page.goto(file.as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")

        assert not errors and [url for url in requests if not url.startswith("data:")] == [
            file.as_uri()
        ]
        assert len(widths) >= 3 and all(widths)

    run = client.get_run(calib.load(project / "smc").summary["mlflow_run_id"]).info
    address = f"{server}/#/experiments/{run.experiment_id}/runs/{run.run_id}"
    page = browser.new_page()
    page.set_default_timeout(90_000)
    page.goto(address)
    for text in ("strategy.name", "best_distance"):
        page.get_by_text(text, exact=True).first.wait_for(state="attached")
    page.goto(f"{address}/artifacts/plots/fit.png")
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 700)")

    page.goto("about:blank")
    page.set_viewport_size({"width": 1800, "height": 700})
    page.goto(table_link(server, run.experiment_id))
    for column in ("calib.strategy", "best_distance", "evaluations", "calib.verdict"):
        page.get_by_role("columnheader").filter(has_text=column).first.wait_for()
    page.get_by_role("gridcell").filter(has_text="converged").first.wait_for()


def test_the_targets_are_the_dataset_which_runs_on_the_same_data_share(project, client):
    runs = [calib.load(project / name).summary["mlflow_run_id"] for name in ("lhs", "smc")]
    (one,), (other,) = (client.get_run(run).inputs.dataset_inputs for run in runs)

    assert one.dataset.name == "targets" and one.dataset.digest == other.dataset.digest


def same(params):
    return params


def logged(tracking, **options):
    options = {"strategy": "lhs", "budget": 5, "workers": 0, "config": {"report": False}, **options}
    return calib.calibrate(same, {"x": (0, 1)}, {"x": 0}, tracking=tracking, **options)


def test_a_moved_project_keeps_its_artifacts_and_a_deleted_experiment_stays_so(project, tmp_path):
    shutil.copytree(project / "mlruns", tmp_path / "before")
    first = logged(f"sqlite:///{tmp_path}/before/mlflow.db").summary["mlflow_run_id"]
    (tmp_path / "before").rename(tmp_path / "new place")
    client = Store(uri := f"sqlite:///{tmp_path}/new place/mlflow.db").client

    assert "summary.json" in [each.path for each in client.list_artifacts(first)]
    client.delete_experiment(client.get_run(first).info.experiment_id)
    second = client.get_run(logged(uri).summary["mlflow_run_id"]).info
    studies = client.search_runs([second.experiment_id], "tags.`calib.kind` = 'study'")
    assert [each.info.run_id for each in studies] == [second.run_id]
    assert client.get_run(first).info.lifecycle_stage == "deleted"
    assert client.get_experiment(second.experiment_id).name == "study"
    assert not (tmp_path / "before").exists()


def test_a_copied_project_logs_to_its_own_store_and_compares_its_own_model(project, tmp_path, cli):
    original, copy = tmp_path / "original", tmp_path / "copy"
    shutil.copytree(project / "mlruns", original / "mlruns")
    (original / "m.py").write_text("def f(p):\n    return p")
    options = {"strategy": "lhs", "budget": 5, "workers": 0, "config": {"report": False}}
    store = f"sqlite:///{original}/mlruns/mlflow.db"
    run = calib.calibrate(
        f"{original}/m.py:f", {"x": (0, 1)}, {"x": 0}, out=original / "a", tracking=store, **options
    ).summary["mlflow_run_id"]
    shutil.copytree(original, copy)
    (original / "m.py").write_text("raise SystemExit")
    before = {path: path.read_bytes() for path in original.rglob("*") if path.is_file()}

    assert calib.resume(copy / "a", budget=8).summary["mlflow_run_id"] == run
    done = cli("compare", "study", f"tracking.uri=sqlite:///{copy}/mlruns/mlflow.db")
    assert "on fresh simulations" in done.stdout and "Warning" not in done.stdout
    assert before == {path: path.read_bytes() for path in original.rglob("*") if path.is_file()}

    twin = shutil.copytree(copy / "a", copy / "b")
    assert calib.resume(twin, budget=9).summary["mlflow_run_id"] not in (run, None)


def test_a_comparison_from_the_store_notices_that_the_model_s_data_changed(uri, cli, tmp_path):
    (tmp_path / "m.py").write_text(
        f"def f(p):\n    return {{'x': p['x'] * len(open({str(tmp_path / 'n')!r}).read())}}"
    )
    (tmp_path / "n").write_text("ab")
    stages = [{"name": "one", "strategy": "lhs", "budget": 2}, {"name": "two", "main": True}]
    config = {"report": False, "experiment": "herd", "stages": stages}
    options = {"strategy": "lhs", "budget": 5, "workers": 0, "config": config, "tracking": uri}
    calib.calibrate(f"{tmp_path}/m.py:f", {"x": (0, 1)}, {"x": 1}, out=tmp_path / "a", **options)
    words = ["compare", "herd", f"tracking.uri={uri}", "backend.workers=0"]

    assert "changed" not in cli(*words).stdout
    (tmp_path / "n").write_text("abc")
    assert "changed" in (done := cli(*words)).stdout and not done.stderr


def test_a_prediction_is_a_child_that_outlasts_a_resume(uri, client, tmp_path):
    parent = logged(uri, out=tmp_path).summary["mlflow_run_id"]
    options = {"scenarios": {"usual": {}, "more": {"x": "x + 1"}}, "config": {"report": False}}
    prediction = calib.predict(tmp_path, **options, out=tmp_path / "p", draws=3)
    assert calib.resume(tmp_path, same, budget=6).summary["mlflow_run_id"] == parent
    run = client.get_run(prediction.report["mlflow_run_id"])

    assert run.data.tags["mlflow.parentRunId"] == parent and run.data.params["predict.draws"] == "3"
    assert (run.info.status, run.info.lifecycle_stage) == ("FINISHED", "active")
    assert run.data.metrics["difference/more/x"] == pytest.approx(1)
    assert "summary.csv" in [each.path for each in client.list_artifacts(run.info.run_id)]
    assert "p" not in [each.path for each in client.list_artifacts(parent)]


def test_a_study_without_a_folder_is_kept_if_the_server_is_down(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.warns(UserWarning, match="safe on disk") as said:
        result = logged("http://127.0.0.1:1")

    assert str(result.out) in " ".join(str(each.message) for each in said)
    assert len(calib.load(result.out).evaluations) == 5
