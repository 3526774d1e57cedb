"""Ordinary functions and commands, which are called as meant or else get a warning."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWICE = "two results for the same seed"


def run(model, parameters=None, **options):
    options = {"strategy": "lhs", "budget": 12, "workers": 0, **options}
    result = calib.calibrate(model, {"x": (0, 1), **(parameters or {})}, {"y": 0.5}, **options)
    return result.evaluations, " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    "model",
    [
        lambda params, source=None: {"y": source.random()},
        lambda params, source=None: {"y": [source.random() for _ in "a"]},
        lambda params, source=None: {"y": np.random.default_rng(source).random()},
        lambda params, source=None: {"y": stats.uniform.rvs(random_state=source)},
        lambda params, source: {"y": source.random()},
        lambda params, random_seed=None: {"y": np.random.default_rng(int(random_seed)).random()},
        lambda params, data=None, rng=None: {"y": rng.random() + bool(data)},
    ],
)
def test_an_argument_that_is_drawn_from_gets_the_generator(model):
    ledger, said = run(model)

    assert list(ledger["y"]) == [np.random.default_rng(each).random() for each in ledger["seed"]]
    assert "argument" not in said and TWICE not in said


def test_another_argument_keeps_its_default_or_is_pointed_out():
    ledger, said = run(lambda params, scenario=None: {"y": params["x"] + (scenario is not None)})

    assert ledger["y"].equals(ledger["x"]) and "'scenario' keeps its default" in said
    assert "'lockdown', gets" in run(lambda params, lockdown: {"y": bool(lockdown)})[1]


def drains(params, stock=np.array([100.0])):  # noqa: B008
    stock -= params["x"]
    return {"y": stock[0]}


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("strategy", ["lhs", "nelder_mead"])
@pytest.mark.parametrize("model", [drains, lambda params: {"y": np.random.default_rng().random()}])
def test_two_results_for_one_seed_are_pointed_out(model, strategy, workers):
    assert TWICE in run(model, strategy=strategy, workers=workers, budget=40)[1]


def test_rounding_error_is_no_second_result():
    assert (
        TWICE
        not in run(lambda params: {"y": params["x"] + 1e-13 * np.random.default_rng().random()})[1]
    )


@pytest.mark.usefixtures("undrawn")
def test_check_and_a_finished_resume_say_it_too(cli, tmp_path):
    (tmp_path / "m.py").write_text("import time\ndef f(p): return {'y': time.time_ns() % 999_983}")
    (tmp_path / "c.yaml").write_text(
        "model: m.py:f\nparameters: {x: [0, 1]}\ntargets: {y: 1}\nstrategy: {name: lhs}\nbudget: 3"
    )
    words = ["--config", "c.yaml", "tracking=off", "backend.workers=0"]

    for done in (cli("check", *words), cli(*words, "out=o"), cli("resume", "o")):
        assert TWICE in " ".join(done.stdout.split()), done.stderr


def test_each_call_starts_in_the_models_folder(tmp_path):
    def model(params):
        os.chdir("inner")
        return {"y": params["x"]}

    (tmp_path / "inner").mkdir()
    assert run(calib.Function(model, folder=tmp_path))[0]["error"].isna().all()


def through(write, path):
    def model(params):
        time.sleep(0.02)
        write(name := path(), repr(params["x"]))
        return {"y": float(Path(name).read_text().split()[-1])}

    return model


def by_python(name, text):
    Path(name).write_text(text)


def by_shell(name, text):
    subprocess.run(["sh", "-c", 'echo "$1" > "$0"', name, text], check=True)


def by_appending(name, text):
    with open(name, "a") as file:
        print(text, file=file)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "path", "shared"),
    [
        (by_python, lambda: "scratch.txt", True),
        (by_shell, lambda: "scratch.txt", True),
        (by_python, lambda: f"scratch{os.getpid():06d}.txt", False),
        (by_python, lambda: f"{tempfile.gettempdir()}/scratch.txt", False),
        (by_appending, lambda: "log.txt", False),
    ],
)
def test_a_file_that_workers_share_is_pointed_out(tmp_path, write, path, shared):
    said = run(calib.Function(through(write, path), folder=tmp_path), workers=2, budget=100)[1]

    assert ("write the same file" in said and "scratch.txt" in said) == shared


POOLS = """
import concurrent.futures, dataclasses, multiprocessing
import calib, helpers

@dataclasses.dataclass
class Region:
    rate: float

def double(region):
    return Region(2 * region.rate)

def model(params):
    with multiprocessing.Pool(1) as pool:
        one = pool.apply(helpers.halve, [params["x"]])
    context = multiprocessing.get_context("spawn" if params["x"] > 0.75 else "fork")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return {"y": pool.submit(double, Region(one)).result().rate}

if __name__ == "__main__":
    for workers in (1, 0):
        options = {"strategy": "lhs", "budget": 4, "workers": workers}
        runs = calib.calibrate(model, {"x": (0, 1)}, {"y": 0.5}, **options).evaluations
        print(runs["y"].equals(runs["x"]) or list(runs["error"]))
"""


@pytest.mark.slow
def test_a_model_may_start_processes_of_its_own(tmp_path):
    (tmp_path / "helpers.py").write_text("def halve(x): return x / 2")
    (tmp_path / "study.py").write_text(POOLS)
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )

    assert done.stdout.split() == ["True", "True"] and "Traceback" not in done.stderr, done.stderr


def test_a_parameter_named_seed_and_an_unknown_placeholder_are_pointed_out():
    def said(argument, **parameters):
        return run(calib.Command(["sh", "-c", "echo y; echo {x}", argument]), parameters, budget=2)[
            1
        ]

    assert "{X}, which is no parameter" in said("--x={X}") and "Did you mean 'x'" in said("{X}")
    assert "{x:.2f}" in said("{x:.2f}")
    assert "named 'seed'" in said("{seed}", seed=5)
    assert "parameter" not in said('{seed} ${HOME} {print $1} {"a": 1}')
