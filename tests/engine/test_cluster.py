"""A real Ray of a head and two worker nodes on loopback, shared by the tests that join one."""

import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil
import pytest

import calib
from benchmarks.loopback import loopback_cluster

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.xdist_group("ray"),
    pytest.mark.usefixtures("undrawn"),
]

# The folder of this model is on no worker's path, and its data file is named from within it.
MODEL = """
import os, time
import numpy as np
from shape import line

NOISE = float(open("data/noise.txt").read())

def simulate(params, rng):
    if folder := params.get("log"):
        with open(f"{folder}/{os.getppid()}-{os.getpid()}", "a") as file:
            print(os.getcwd(), os.environ["HOME"], file=file)
        time.sleep(0.02)
    if params["a"] > 1.9:
        raise ValueError("too steep")
    noise = NOISE * (rng.normal(size=3) + np.random.normal())
    return {"y": line(params["a"], params["b"]) + noise * (100 / params["people"]) ** 0.5}
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    (folder / "data").mkdir()
    (folder / "data" / "noise.txt").write_text("0.1")
    (folder / "shape.py").write_text("import numpy\ndef line(a, b): return a * numpy.arange(3) + b")
    (folder / "model.py").write_text(MODEL)
    return calib.Function(f"{folder}/model.py:simulate", files=["data"], size="people")


def run(model, strategy, log=None, **options):
    parameters = {"a": (0, 2), "b": (-1, 1), "people": 160}
    parameters |= {"log": {"value": str(log)}} if log else {}
    return calib.calibrate(
        model, parameters, {"y": [0, 1, 2]}, strategy=strategy, **{"budget": 600, **options}
    )


def test_calibs_own_ray_agrees_with_local_and_does_not_outlive_the_study(study, tmp_path):
    words = ["experiment=zambia_stage1", "budget=500"]
    command = [
        sys.executable,
        "-m",
        "calib",
        *words,
        "tracking=off",
        "backend=ray",
        "backend.workers=2",
    ]
    process, family = psutil.Popen([*command, f"out={tmp_path}/ray"]), set()
    while process.poll() is None:
        family.update(process.children(recursive=True))
        time.sleep(0.3)
    study(*words, "backend.workers=1", f"out={tmp_path}/local")

    assert process.returncode == 0 and len(family) > 3
    assert not [
        each for each in family if each.is_running() and each.status() != psutil.STATUS_ZOMBIE
    ]
    assert (tmp_path / "ray" / "best.csv").read_text() == (
        tmp_path / "local" / "best.csv"
    ).read_text()


@pytest.mark.slow
def test_tune_on_the_local_backend_keeps_the_folder_and_the_home(model, tmp_path):
    run(model, "tune", tmp_path, budget=3, workers=1)

    assert {tuple(line.split()) for log in tmp_path.iterdir() for line in log.open()} == {
        (str(Path(model.function).parent), os.environ["HOME"])
    }


@pytest.mark.slow
def test_what_calibs_own_ray_can_never_give_is_refused(model):
    with pytest.raises(calib.InputError, match=r"resources\.gpus"):
        run(model, "lhs", backend="ray", workers=1, config={"resources": {"gpus": 99}})


@pytest.mark.slow
def test_an_address_with_no_cluster_is_refused(model):
    with pytest.raises(calib.InputError, match="no Ray cluster answers"):
        run(model, "lhs", backend={"name": "ray", "address": "127.0.0.1:1"})


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def backend(cluster):
    return {"name": "ray", "address": cluster.address}


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy",
    [
        "smc",
        "least_squares",
        "rejection",
        "imabc",
    ],
)
def test_results_are_those_of_one_local_core(model, backend, strategy):
    there, here = run(model, strategy, backend=backend), run(model, strategy, workers=1)

    pd.testing.assert_frame_equal(there.evaluations, here.evaluations, check_exact=True)
    assert there.best == here.best and there.fit.equals(here.fit)


@pytest.mark.slow
def test_the_curve_search_gives_the_local_result(study, cluster):
    words = ["experiment=usa_stage1", "budget=600"]
    there = study(*words, "backend=ray", f"backend.address={cluster.address}")

    assert there.best == study(*words, "backend.workers=1").best


@pytest.mark.slow
def test_a_prediction_is_that_of_one_local_core(model, backend):
    result = run(model, "rejection", workers=0)
    options = {"scenarios": {"usual": {}, "steep": {"a": "1.8 * a"}}, "draws": 60}
    remote = calib.predict(result, **options, backend=backend)

    assert len(remote.failures)
    pd.testing.assert_frame_equal(remote.draws, calib.predict(result, **options).draws)


@pytest.mark.slow
def test_a_function_from_an_imported_module_travels(model, backend, monkeypatch):
    folder = Path(model.function).parent
    monkeypatch.syspath_prepend(folder)
    import shape

    def closure(params):
        return {"y": shape.line(params["a"], params["b"])}

    assert run(closure, "least_squares", backend=backend).best == pytest.approx(
        {"a": 1, "b": 0}, abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.usefixtures("rscript")
def test_an_r_function_travels_with_what_it_sources_and_fails_as_it_does_locally(backend, tmp_path):
    (tmp_path / "line.R").write_text("line <- function(a, b) a * 0:2 + b")
    (tmp_path / "model.R").write_text(
        'source("line.R")\nsimulate <- function(p) {\n'
        '  if (p$a < 0.1) quit(status = 3) else if (p$a < 0.2) stop("flat")\n'
        "  if (p$a > 1.9) Sys.sleep(600)\n"
        "  list(y = line(p$a, p$b) + rnorm(3), folder = nchar(getwd()))\n}"
    )
    model = calib.Function(f"{tmp_path}/model.R:simulate", timeout=2)
    there, here = (
        run(model, "lhs", budget=20, **where).evaluations
        for where in ({"backend": backend}, {"workers": 1})
    )

    assert there.pop("folder").max() != here.pop("folder").max()
    pd.testing.assert_frame_equal(there, here, check_exact=True)
    assert sorted(there["error"].dropna().str[:5]) == ["Crash", "Error", "Timed"]


@pytest.mark.slow
def test_a_job_finds_its_cluster_by_the_environment(model, cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    run(model, "lhs", tmp_path, budget=20, backend="ray")

    raylets = {node.all_processes["raylet"][0].process.pid for node in cluster.worker_nodes}
    workers = {int(log.name.partition("-")[0]) for log in tmp_path.iterdir()}
    assert {psutil.Process(each).ppid() for each in workers if psutil.pid_exists(each)} <= raylets
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    with pytest.raises(calib.InputError, match="RAY_ADDRESS: no Ray cluster answers"):
        run(model, "lhs", backend="ray")


@pytest.mark.slow
def test_a_package_travels_whole_and_before_its_objects(backend, tmp_path, monkeypatch):
    (package := tmp_path / "travelling").mkdir()
    (package / "__init__.py").touch()
    (package / "slope.txt").write_text("2")
    (package / "model.py").write_text(
        "from importlib.resources import files\n"
        "def simulate(p):\n"
        "    slope = float(files('travelling').joinpath('slope.txt').read_text())\n"
        "    return {'y': slope * p['kind'].value}"
    )
    (tmp_path / "kinds.py").write_text("import enum\nclass Kind(enum.Enum):\n    A = 1\n    B = 3")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        parameters = {"kind": {"choices": list(importlib.import_module("kinds").Kind)}}
        result = calib.calibrate(
            "travelling.model:simulate", parameters, {"y": 6}, strategy="grid", backend=backend
        )
    assert result.best["kind"].name == "B" and result.summary["best_distance"] == 0


@pytest.mark.parametrize("strategy", ["lhs", "tune"])
@pytest.mark.slow
def test_work_that_no_node_can_do_is_pending_until_one_joins(cluster, backend, strategy):
    def on_a_gpu(params):
        return {"y": [params["a"]] * 3, "gpu": float(os.environ["CUDA_VISIBLE_DEVICES"])}

    def pending():
        import ray

        if not ray.is_initialized():
            return 0
        usage = ray._raylet.GcsClient(cluster.address).get_all_resource_usage(timeout=5)
        demands = usage.resource_usage_data.resource_load_by_shape.resource_demands
        tasks = sum(
            e.num_infeasible_requests_queued + e.backlog_size for e in demands if "GPU" in e.shape
        )
        groups = ray.util.placement_group_table().values()
        return tasks + sum(each["state"] == "PENDING" for each in groups)

    with ThreadPoolExecutor(1) as pool:
        options = {"budget": 12, "backend": backend, "config": {"resources": {"gpus": 1}}}
        study, deadline = pool.submit(run, on_a_gpu, strategy, **options), time.monotonic() + 60
        try:
            while (demand := pending()) < 2 and time.monotonic() < deadline and not study.done():
                time.sleep(0.5)
        finally:
            added = cluster.add_node(num_cpus=1, num_gpus=1)
        try:
            assert (study.result().evaluations["gpu"] == 0).all() and demand >= 2
        finally:
            cluster.remove_node(added)


@pytest.mark.slow
def test_tune_stops_poor_trials_early_keeps_to_its_budget_and_resumes(model, backend, tmp_path):
    result = run(model, "tune", budget=40, backend=backend, out=tmp_path, constraints=["a > b"])
    ledger = result.evaluations
    trials = ledger.groupby("size").size()

    assert (
        38 <= len(ledger) <= 40 and ledger["seed"].is_unique and (ledger["a"] > ledger["b"]).all()
    )
    assert trials.index.tolist() == [10, 40, 160] and trials[10] > 2 * trials[160]
    assert result.summary["best_distance"] == ledger[ledger["size"] == 160]["distance"].min()
    assert len(pd.read_csv(tmp_path / "trials.csv")) == trials[10]

    longer = calib.resume(tmp_path, budget=55).evaluations
    pd.testing.assert_frame_equal(longer[: len(ledger)], ledger)
    assert 53 <= len(longer) <= 55 and not longer.duplicated(["a", "size"]).any()


@pytest.mark.slow
def test_a_killed_driver_resumes_on_the_cluster(model, backend, tmp_path):
    (tmp_path / "log").mkdir()
    code = (
        "import calib\n"
        f"calib.calibrate({model.model_dump()!r}, {{'a': (0, 2), 'b': (-1, 1), 'people': 160,"
        f" 'log': {{'value': {str(tmp_path / 'log')!r}}}}}, {{'y': [0, 1, 2]}}, budget=600,"
        f" backend={backend!r}, out={str(tmp_path / 'out')!r})"
    )
    process = subprocess.Popen([sys.executable, "-c", code])
    while not list(tmp_path.glob("out/evaluations/part-*")):
        assert process.poll() is None
        time.sleep(0.05)
    process.kill()
    process.wait()
    resumed = calib.resume(tmp_path / "out")

    pd.testing.assert_frame_equal(resumed.posterior, run(model, "smc", workers=1).posterior)
    assert (
        sum(len(log.read_text().splitlines()) for log in (tmp_path / "log").iterdir()) < 600 + 300
    )


@pytest.mark.slow
def test_losing_a_worker_or_a_node_changes_nothing_and_a_new_node_gets_work(
    model, cluster, backend, tmp_path
):
    def logs():
        return set(tmp_path.iterdir())

    def wait_for_a_new_log(known):
        deadline = time.monotonic() + 120
        while not logs() - known and time.monotonic() < deadline:
            time.sleep(0.05)
        return [int(pid) for pid in (logs() - known).pop().name.split("-")]

    # The model dawdles until the disturbance is over, and then hurries.
    source = Path(model.function.rpartition(":")[0])
    dawdle = f"time.sleep(0 if os.path.exists({str(tmp_path.parent / 'disturbed')!r}) else 0.2)"
    source.with_name("dawdling.py").write_text(MODEL.replace("time.sleep(0.02)", dawdle))
    dawdling = calib.Function(
        f"{source.parent}/dawdling.py:simulate", files=["data"], size="people"
    )
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(run, dawdling, "smc", tmp_path, budget=3000, backend=backend)
        try:
            first, _ = wait_for_a_new_log(set())
            wait_for_a_new_log(set(tmp_path.glob(f"{first}-*")))
            known = logs()
            os.kill(first, signal.SIGKILL)
            wait_for_a_new_log(known)
            cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
            known = logs()
            added = cluster.add_node(num_cpus=1)
            newcomer = psutil.Process(wait_for_a_new_log(known)[0])
            assert newcomer.ppid() == added.all_processes["raylet"][0].process.pid
        finally:
            (tmp_path.parent / "disturbed").touch()
        there = study.result()

    pd.testing.assert_frame_equal(
        there.evaluations, run(model, "smc", budget=3000, workers=1).evaluations
    )
    folders = {line.split()[0] for log in logs() for line in log.open()}
    assert str(source.parent) not in folders and len(logs()) <= 6
