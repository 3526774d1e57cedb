import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from calib.report.arviz_export import _variables, to_arviz

FIT = pd.DataFrame({"name": ["a", "b[0]"], "observed": [1.0, 2.0], "simulated": [1.1, 2.1]})


def test_weighted_draws_are_resampled_to_their_effective_size():
    grid = np.linspace(0, 1, 4000)
    posterior = pd.DataFrame({"x": grid, "weight": grid / grid.sum()})
    data = to_arviz(posterior, None, FIT, 1)
    draws = data["posterior"]["x"].to_numpy()
    assert draws.shape == (1, 3000)
    assert draws.mean() == pytest.approx(2 / 3, abs=0.002)
    assert draws[0, :750].mean() == pytest.approx(2 / 3, abs=0.03)
    assert np.array_equal(draws, to_arviz(posterior, None, FIT, 1)["posterior"]["x"])
    assert data["observed_data"]["observed"].sel(target="b[0]") == 2


@pytest.mark.filterwarnings("error::UserWarning")
def test_chains_keep_their_order_and_any_name_or_choice_survives():
    columns = {"draw": range(7), "observed": [0.5] * 7, "form": ["x", 2] * 3 + ["x"], "weight": 1}
    data = to_arviz(pd.DataFrame(columns), [0, 1, 2, 0, 1, 2, 0], FIT, 0)["posterior"]
    assert data["parameter.draw"].to_numpy().tolist() == [[3, 6], [1, 4], [2, 5]]
    assert data["form"].to_numpy().tolist() == [["2", "x"], ["2", "x"], ["x", "2"]]
    assert data["observed"].shape == (3, 2)


def test_a_summary_gives_each_choice_its_probability():
    forms = ["a/b", "c", "c", "c"] * 25
    columns = {"x": np.arange(100.0), "form": forms, "flag": [True, False] * 50, "weight": 1}
    data = to_arviz(pd.DataFrame(columns), None, FIT, 0)
    means = sys.modules["arviz"].summary(data, kind="stats", round_to="none")["mean"]
    assert means.to_dict() == {"x": 49.5, "form=a_per_b": 0.25, "form=c": 0.75, "flag": 0.5}


def test_a_slash_is_replaced_where_arviz_allows_none_and_no_name_is_lost():
    draws = pd.DataFrame({"cost/day": [1], "cost_per_day": [2], "draw": [3], "parameter.draw": [4]})
    numbers, _ = _variables(draws, slashes=False)
    assert {name: values[0] for name, values in numbers.items()} == {
        "cost_per_day_": 1,
        "cost_per_day": 2,
        "parameter.draw_": 3,
        "parameter.draw": 4,
    }


@pytest.mark.slow
def test_the_export_leaves_no_stamp_in_the_users_cache(tmp_path):
    import matplotlib

    script = (
        "import pandas as pd; from calib.report.arviz_export import to_arviz;"
        "one = pd.DataFrame({'name': [1], 'observed': 1, 'weight': 1}); to_arviz(one, None, one, 0)"
    )
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    environment = os.environ | home | {"MPLCONFIGDIR": matplotlib.get_cachedir()}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert not list(tmp_path.iterdir())
