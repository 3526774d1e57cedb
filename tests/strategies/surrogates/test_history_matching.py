"""`history_matching` against the region that a perfect emulator leaves."""

import re

import numpy as np
import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

PRIORS = {"a": (0, 1), "b": (0, 1)}
TARGETS = {"product": {"value": 0.2, "se": 0.02}, "sum": {"value": 1.1, "se": 0.03}}
SETS = pd.DataFrame(np.random.default_rng(0).random((20_000, 2)), columns=["a", "b"])


def exact(params):
    a, b = params["a"], params["b"]
    return {"product": a * b, "sum": a + b, "twice": 2 * (a + b), "first": a}


def noisy(params, rng):
    return {name: rng.normal(value, 0.03) for name, value in exact(params).items()}


def implausibility(sets, noise=0.0):
    outputs = exact(sets)
    misses = [abs(outputs[n] - t["value"]) / np.hypot(t["se"], noise) for n, t in TARGETS.items()]
    return np.max(misses, axis=0)


def match(model=exact, targets=TARGETS, **options):
    options = {"strategy": "history_matching", "budget": 40, "workers": 0} | options
    return calib.calibrate(model, PRIORS, targets, **options)


@pytest.mark.slow
def test_two_separate_pieces_are_left_and_candidates_are_judged(tmp_path):
    path, out = tmp_path / "sets.csv", tmp_path / "out"
    pd.concat([SETS, pd.DataFrame({"a": [2], "b": [0.1]})]).to_csv(path, index=False)
    result = match(candidates=path, out=out)
    summary, stored, truth = result.summary, calib.load(out), implausibility(SETS)
    judged = pd.read_csv(out / "candidates.csv")

    assert summary["converged"] and result.posterior is None
    assert summary["metrics"]["share_of_prior"] == pytest.approx((truth <= 3).mean(), rel=0.1)
    assert (result.region["a"] > result.region["b"]).mean() == pytest.approx(0.5, abs=0.06)
    assert implausibility(result.region).max() < 3.1 and len(result.region) >= 2000
    assert not judged["ruled_out"][:-1][truth < 2.95].any()
    assert judged["ruled_out"][:-1][truth > 3.1].all() and judged["ruled_out"].iloc[-1]
    met = np.flatnonzero(implausibility(result.evaluations) <= 3)
    assert stored.matching_runs["evaluation"].tolist() == met.tolist()
    pd.testing.assert_frame_equal(stored.region, result.region)
    assert not (out / "posterior.csv").exists()


@pytest.mark.slow
def test_noise_and_a_discrepancy_widen_the_region():
    wider = {name: each | {"discrepancy": 0.03} for name, each in TARGETS.items()}
    share = (implausibility(SETS, 0.03) <= 3).mean()

    for result in (match(noisy, budget=100), match(targets=wider)):
        assert result.summary["converged"]
        assert result.summary["metrics"]["share_of_prior"] == pytest.approx(share, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "sentence"),
    [
        (
            {"twice": {"value": 1.4, "se": 0.06}},
            r"cannot all be met at once: (sum, twice|twice, sum)\.",
        ),
        ({"first": {"value": 1.5, "se": 0.05}}, r"No set within the priors reaches first\."),
    ],
)
def test_the_targets_in_conflict_are_named(more, sentence):
    result = match(targets=TARGETS | more, budget=30)

    assert re.search(sentence, result.summary["reason"])
    assert not result.summary["converged"] and result.summary["metrics"]["share_of_prior"] == 0
    assert result.region.empty and result.matching_runs.empty


def test_it_needs_something_to_say_how_close_a_match_is(failed_codes):
    with pytest.raises(calib.InputError, match="no `se` or interval for sum"):
        match(calib.Function(exact, noisy=False), {"sum": 1.1})
    summary = match(targets={"sum": 1.1}, budget=20).summary

    assert not summary["converged"] and failed_codes(summary) == {"uncertainty_stated"}


def test_candidates_are_checked_before_any_run(tmp_path):
    (tmp_path / "sets.csv").write_text("a,c\n1,2")

    with pytest.raises(calib.InputError, match=r"sets\.csv.*\bb\b"):
        match(lambda params: pytest.fail("ran"), candidates=tmp_path / "sets.csv")
