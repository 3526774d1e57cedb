"""Bayes factors, against the evidence in closed form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import calib
from calib.report.page import republish

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

COUNTS, TRIALS = np.array([12, 25]), 100
TARGETS = {"positive": {"value": COUNTS, "n": TRIALS, "likelihood": "binomial"}}
SEPARATE = -2 * np.log(TRIALS + 1)
POOLED = np.log(special.comb(TRIALS, COUNTS)).sum() + special.betaln(37 + 1, 163 + 1)


def pooled(params):
    return {"positive": [params["p"]] * 2}


def separate(params):
    return {"positive": [params["p"], params["q"]]}


def run(model, out, targets=TARGETS, prior=(0, 1), **options):
    names = "pq" if model is separate else "p"
    options = {"strategy": "bayes", "budget": 2000, "workers": 0, **options}
    return calib.calibrate(model, dict.fromkeys(names, prior), targets, out=out, **options)


@pytest.mark.slow
def test_factors_and_probabilities_are_exact_and_seeds_are_pooled(cli):
    for seed in (1, 2):
        run(pooled, f"runs/one{seed}", seed=seed)
    run(separate, "runs/two")
    run(separate, "runs/optimised", strategy="least_squares")
    done = cli("compare", "runs", "out=compared", "tracking=off")
    table = pd.read_csv("compared/comparison.csv")

    factor = np.exp(POOLED - SEPARATE)
    assert table[["model", "runs"]].to_numpy().tolist() == [["separate", 1], ["pooled", 2]]
    assert table["log_evidence"].tolist() == pytest.approx([SEPARATE, POOLED], abs=0.06)
    assert table["bayes_factor"].tolist() == pytest.approx([1, factor], rel=0.08)
    assert table["probability"][0] == pytest.approx(1 / (1 + factor), abs=0.02)
    printed = " ".join(done.stdout.split())
    assert "separate is the most probable" in printed and "left out: optimised" in printed
    republish(Path("compared"), "comparison")
    assert {path.stem for path in Path("compared/plots").iterdir()} == {"models", "posteriors"}


def test_other_priors_make_another_model(tmp_path):
    run(pooled, tmp_path / "wide")
    run(pooled, tmp_path / "narrow", prior=stats.uniform(0, 0.5))

    assert calib.compare(tmp_path)["bayes_factor"].tolist() == pytest.approx([1, 0.5], rel=0.08)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": [12, 26]}, "targets differ"),
        ({"n": 120}, "likelihoods differ"),
        ({"weight": 0.5}, "likelihoods differ"),
        ({"likelihood": "beta_binomial", "dispersion": 30}, "likelihoods differ"),
    ],
)
def test_evidence_of_other_data_is_not_compared(tmp_path, change, message):
    run(pooled, tmp_path / "a", budget=300)
    run(separate, tmp_path / "b", {"positive": TARGETS["positive"] | change}, budget=300)

    with pytest.raises(calib.InputError, match=message):
        calib.compare(tmp_path)


@pytest.mark.slow
def test_best_fits_of_different_models_are_ranked_with_a_caution(tmp_path):
    for model in (pooled, separate):
        run(model, tmp_path / model.__name__, strategy="least_squares")

    with pytest.warns(UserWarning, match="best fit favours the freer one"):
        assert "bayes_factor" not in calib.compare(tmp_path)


def test_a_model_that_cannot_fit_loses_without_casting_doubt(cli):
    targets = {"positive": TARGETS["positive"] | {"value": [5, 80]}}
    run(pooled, "runs/a", targets)
    run(separate, "runs/b", targets)
    printed = " ".join(cli("compare", "runs", "tracking=off").stdout.split())

    assert "which is very strong" in printed and "pooled is far from the data" in printed


def test_an_evidence_that_cannot_be_trusted_is_said(cli):
    run(pooled, "runs/a")
    run(separate, "runs/b", budget=20)

    assert "do not rely on that" in " ".join(cli("compare", "runs", "tracking=off").stdout.split())
