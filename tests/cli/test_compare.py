import json

import numpy as np
import pandas as pd
import pytest

import calib
from calib.report.page import republish

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def wild_beyond_five(params, rng):
    x = params["x"]
    return {"y": 0.1 + x / 100 if x < 5 else 10 * rng.normal()}


def run(out, bounds=(0, 1), targets=None, **options):
    options = {"strategy": "lhs", "budget": 500, "workers": 0, **options}
    return calib.calibrate(wild_beyond_five, {"x": bounds}, targets or {"y": 0}, out=out, **options)


@pytest.mark.slow
def test_a_lucky_draw_cannot_win(tmp_path):
    sound, lucky = run(tmp_path / "a"), run(tmp_path / "b", (5, 6), strategy="random")
    ranking = calib.compare([tmp_path])

    assert lucky.summary["best_distance"] < sound.summary["best_distance"]
    assert ranking["strategy"].tolist() == ["lhs", "random"]
    assert ranking["distance"].tolist() == pytest.approx([0.1, 10 * np.sqrt(2 / np.pi)], rel=0.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": {"y": 1}}, "targets differ"),
        ({"distance": "sum_of_squares"}, "distances"),
        ({"targets": {"y": {"value": 0, "weight": 2}}}, "weights"),
    ],
)
def test_runs_of_different_problems_are_not_ranked(cli, change, message):
    run("a", budget=5)
    run("b", budget=5, **change)
    done = cli("compare", "a", "b", "tracking=off")

    assert done.returncode == 2 and message in done.stderr


def test_a_model_that_cannot_be_found_again_is_said(tmp_path):
    def model(params):
        return {"y": params["x"]}

    calib.calibrate(
        model, {"x": (0, 1)}, {"y": 0}, strategy="lhs", budget=5, out=tmp_path, workers=0
    )

    with pytest.warns(UserWarning, match="could not be simulated again"):
        calib.compare([tmp_path])
    assert calib.compare([tmp_path], model)["distance"][0] < 0.2


@pytest.mark.slow
def test_a_sweep_goes_past_a_failure_and_ends_with_a_comparison(cli, tmp_path):
    cli("init", ".")
    words = [
        "experiment=my_study",
        "budget=400",
        "backend.workers=0",
        "tracking=off",
        "distance=mad",
    ]
    done = cli("-m", *words, "strategy=curves,smc,lhs", "seed=1,2", "out=sweep")
    ranking = pd.read_csv("sweep/comparison/comparison.csv").set_index("strategy")

    assert done.returncode == 2 and "strategy=curves, seed=2" in done.stderr
    assert ranking["runs"].to_dict() == {"smc": 2, "lhs": 2}
    assert ranking["effective_samples_per_simulation"].notna().to_dict() == {
        "smc": True,
        "lhs": False,
    }
    republish(tmp_path / "sweep" / "comparison", "comparison")
    assert {path.stem for path in tmp_path.glob("sweep/comparison/plots/*")} == {
        "winners",
        "progress",
        "posteriors",
    }
    assert "Rank" in done.stdout and "comparison.html" in done.stdout


def test_a_sweep_runs_a_shared_stage_once(cli, tmp_path):
    (tmp_path / "conf" / "experiment").mkdir(parents=True)
    (tmp_path / "m.py").write_text(
        "def f(p):\n    open('calls', 'a').write('x')\n    return {'y': p['a'] + p['b']}"
    )
    config = {
        "model": {"function": "../../m.py:f", "noisy": False},
        "parameters": {"a": [0, 1], "b": [0, 1]},
        "targets": {"y": 1},
        "stages": [
            {"name": "one", "free": "a", "strategy": "lhs", "budget": 100},
            {"name": "two", "free": "b", "main": True},
        ],
    }
    (tmp_path / "conf" / "experiment" / "two.yaml").write_text(json.dumps(config))
    done = cli(
        "-m",
        "experiment=two",
        "strategy=lhs,sobol,random",
        "budget=10",
        "tracking=off",
        "backend.workers=0",
    )

    assert done.returncode == 0
    # The first stage, three main stages, each run's check of its seed, and each winner afresh.
    assert len((tmp_path / "calls").read_text()) == 100 + 3 * 10 + 3 + 3
