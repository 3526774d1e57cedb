"""Earlier runs serve a new question, and the weights stay right. The posteriors are normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

PRIOR = {"mu": (-5, 5)}
SAMPLERS = ["rejection", "smc", "imabc"]


def simulate(params, rng):
    noise = rng.standard_normal((2, len(params["mu"])))
    return {"y": params["mu"] + 0.5 * noise[0], "z": -params["mu"] + 0.25 * noise[1]}


MODEL = calib.Function(simulate, vectorized=True)


def run(strategy="smc", budget=0, model=MODEL, parameters=PRIOR, targets=None, **options):
    options = {"strategy": strategy, "budget": budget, "workers": 0, **options}
    return calib.calibrate(model, parameters, targets or {"y": 1}, **options)


def moments(result, name="mu"):
    values, weights = result.posterior[name], result.posterior["weight"]
    return weights @ values, np.sqrt(np.cov(values, aweights=weights))


def said(result):
    summary = result.summary
    return " ".join([*summary["headlines"], *summary["warnings"], summary["reason"]])


def table_of(mu, seed=0):
    return pd.DataFrame({"mu": mu, **simulate({"mu": mu}, np.random.default_rng(seed))})


@pytest.fixture(scope="module")
def first():
    return {name: run(name, 20_000) for name in [*SAMPLERS, "sobol", "mcmc"]}


@pytest.mark.parametrize("before", [*SAMPLERS, "sobol"])
@pytest.mark.parametrize("after", SAMPLERS)
def test_a_new_target_costs_no_run_and_is_not_drawn_to_the_old(first, before, after):
    result = run(after, targets={"y": 1.7}, reuse=first[before])

    assert moments(result) == pytest.approx((1.7, 0.5), abs=0.09)
    assert result.summary["converged"] and len(result.evaluations) == 0
    assert (result.summary["evaluations"], result.summary["reused"]) == (0, 20_000)
    assert "Reused 20,000 earlier runs" in said(result)


@pytest.mark.parametrize("after", [*SAMPLERS, "mcmc"])
@pytest.mark.parametrize("before", ["smc", "mcmc"])
def test_new_runs_join_the_earlier_ones(first, before, after):
    result = run(after, 10_000, targets={"y": -1}, reuse=first[before])

    assert moments(result) == pytest.approx((-1, 0.5), abs=0.1)
    assert result.summary["evaluations"] == len(result.evaluations) <= 10_000
    assert not result.evaluations["seed"].isin(first[before].evaluations["seed"])[:100].any()


@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": 0.1},
        {"adjust": "linear"},
        {"distance": "mad"},
        {"distance": lambda simulated, observed: abs(simulated["y"] - observed["y"])},
    ],
)
def test_another_setting_costs_no_run(first, options):
    assert moments(run(reuse=first["smc"], **options)) == pytest.approx((1, 0.5), abs=0.05)


def test_an_output_that_was_no_target_and_a_likelihood(first):
    other = run(targets={"z": -1}, reuse=first["smc"])
    stated = run(targets={"z": {"value": -1, "se": 0.6}}, likelihood="normal", reuse=first["sobol"])

    assert moments(other) == pytest.approx((1, 0.25), abs=0.04)
    assert moments(stated) == pytest.approx((1, 0.65), abs=0.07)


@pytest.mark.parametrize("before", ["smc", "sobol"])
def test_other_priors_change_the_weights(first, before):
    result = run(
        parameters={"mu": stats.truncnorm(-8, 8, 0, 0.5)}, reuse=first[before], epsilon=0.2
    )

    assert moments(result) == pytest.approx((0.5, 0.5**1.5), abs=0.04)
    assert result.summary["converged"] and "lie outside the priors" in said(result)


def test_narrower_priors_are_not_taken_for_the_whole(failed_codes):
    narrow = run("random", 5000, parameters={"mu": (1, 5)})
    alone, more = run(reuse=narrow), run(budget=8000, reuse=narrow)

    assert not alone.summary["converged"] and "reuse_coverage" in failed_codes(alone.summary)
    assert moments(more) == pytest.approx((1, 0.5), abs=0.07)


@pytest.mark.slow
def test_integers_and_constraints():
    def counted(params, rng):
        return {"y": params["k"] + params["mu"] + rng.standard_normal(len(params["k"]))}

    options = {
        "model": calib.Function(counted, vectorized=True),
        "parameters": {"k": stats.binom(8, 0.3), "mu": (0, 4)},
        "constraints": ["mu < k"],
    }
    earlier = run(budget=20_000, targets={"y": 7}, **options)
    k, mu = np.meshgrid(np.arange(9), np.linspace(0.005, 3.995, 400))
    mass = stats.binom.pmf(k, 8, 0.3) * (mu < k) * stats.norm.pdf(5, k + mu)

    for strategy, budget in (("smc", 0), ("rejection", 5000), ("smc", 5000)):
        result = run(strategy, budget, targets={"y": 5}, reuse=earlier, **options)
        assert moments(result, "k")[0] == pytest.approx(np.average(k, weights=mass), abs=0.12)
        assert moments(result)[0] == pytest.approx(np.average(mu, weights=mass), abs=0.12)


def test_a_table_of_prior_draws_is_recognised_however_it_is_held(tmp_path):
    table = table_of(np.append(np.random.default_rng(1).uniform(-5, 5, 8000), [-5, 5]))
    table.assign(job="a").to_csv(tmp_path / "runs.csv", index=False, sep=";", decimal=",")
    held, saved = (
        run(model=calib.External(), reuse=each) for each in (table, tmp_path / "runs.csv")
    )

    assert moments(held) == pytest.approx((1, 0.5), abs=0.06) and held.summary["converged"]
    assert moments(saved) == pytest.approx(moments(held))
    assert "8,002 count as draws from the priors" in said(held)


@pytest.mark.parametrize("prior_draws", [0, 3000])
@pytest.mark.parametrize("strategy", SAMPLERS)
def test_a_table_from_a_narrowed_search_only_guides(strategy, prior_draws):
    rng = np.random.default_rng(1)
    table = table_of(np.append(rng.uniform(-5, 5, prior_draws), rng.normal(1.3, 0.05, 150)))
    alone, more = (run(strategy, budget, reuse=table) for budget in (0, 10_000))

    assert not alone.summary["converged"] and "density is unknown" in said(alone)
    assert moments(more) == pytest.approx((1, 0.5), abs=0.09)
    assert ("only guided" if prior_draws else "have no weight") in said(more)


def test_each_run_counts_once_through_any_chain(tmp_path):
    one = run("random", 2000, out=tmp_path / "one")
    two = run("smc", 1000, reuse=tmp_path / "one", out=tmp_path / "two")
    every = run(reuse=[one.evaluations, tmp_path / "one", two, one])

    assert every.summary["reused"] == 3000 and "6,000 were given twice" in said(every)
    assert moments(every) == pytest.approx(moments(run(reuse=two)), abs=0.06)


def test_a_study_needs_its_source_no_more_once_it_has_begun(tmp_path):
    begun = run(budget=500, reuse=run("sobol", 2000), out=tmp_path).evaluations
    longer = calib.resume(tmp_path, MODEL, budget=1000)

    pd.testing.assert_frame_equal(longer.evaluations[:500], begun)
    assert longer.summary["reused"] == 2000 and "diverged_at" not in longer.summary["metrics"]


def curved(params):
    return {"y": params["mu"], "w": params["nu"] - params["mu"] ** 2}


def sampled(strategy, budget, value=1.0, **options):
    """The posterior of mu is normal, and the evidence is 1 over the priors' area."""
    targets = {"y": {"value": value, "se": 0.5}, "w": {"value": 0, "se": 0.2}}
    parameters = {"mu": (-5, 5), "nu": (-5, 25)}
    return run(strategy, budget, curved, parameters, targets, **options)


@pytest.mark.parametrize(
    ("before", "budget", "value"),
    [
        ("auto", 0, 1.0),
        ("auto", 0, 1.2),
        ("auto", 1500, -1),
        ("sobol", 1500, 1),
        ("cmaes", 1500, 1),
    ],
)
def test_bayes_keeps_its_posterior_and_evidence_exact(before, budget, value):
    result = sampled(None, budget, value, reuse=sampled(before, 3000))

    assert result.summary["strategy"] == "bayes" and result.summary["converged"]
    assert moments(result) == pytest.approx((value, 0.5), abs=0.05)
    assert result.summary["metrics"]["log_evidence"] == pytest.approx(-np.log(300), abs=0.1)


def exact(params):
    return {"y": params["mu"] ** 3, "w": params["nu"] * params.get("scale", 1)}


def fit(strategy="least_squares", budget=200, model=exact, **options):
    options = {"parameters": {"mu": (-5, 5), "nu": (0, 9)}, "targets": {"y": 8, "w": 2}, **options}
    return run(strategy, budget, model, **options)


def test_an_optimiser_starts_from_the_best_and_repeats_no_run():
    before = fit()
    again, moved = fit(reuse=before), fit(reuse=before, targets={"y": 8.1, "w": 2})

    assert again.summary["converged"] and again.best == pytest.approx({"mu": 2, "nu": 2})
    assert again.summary["evaluations"] < before.summary["evaluations"] / 3
    assert "answered a repeated point" in said(again)
    assert moved.best["mu"] == pytest.approx(8.1 ** (1 / 3))


@pytest.mark.parametrize("strategy", ["least_squares", "cmaes", "tpe", "lhs", "grid", "auto"])
def test_without_a_budget_the_best_known_set_is_given(strategy):
    before = fit("sobol")
    assert fit(strategy, 0, reuse=before).best == before.best


def test_a_grid_skips_the_points_that_it_has():
    finer = fit("grid", 25, points=5, reuse=fit("grid", 9, points=3))
    assert finer.summary["evaluations"] == 16 and finer.summary["converged"]


def test_another_model_is_refused_unless_trusted():
    def other(params):
        return {"y": params["mu"] ** 3, "w": 2 * params["nu"]}

    before = fit("sobol")
    with pytest.raises(calib.InputError, match=r"different model.*trust_model"):
        fit(model=other, reuse=before)
    assert fit("lhs", model=other, reuse=before, trust_model=True).summary["reused"] == 200

    scaled = fit("sobol", parameters={"mu": (-5, 5), "nu": (0, 9), "scale": 2})
    with pytest.raises(calib.InputError, match="200 have another value of scale"):
        fit(reuse=scaled, parameters={"mu": (-5, 5), "nu": (0, 9), "scale": 3})


def test_changed_data_is_noticed(tmp_path):
    path = str(tmp_path / "people")

    def model(params):
        return {"y": params["mu"] * np.loadtxt(path)}

    np.savetxt(path, [10])
    before = run("sobol", 50, model)
    np.savetxt(path, [11])
    with pytest.raises(calib.InputError, match="data has changed"):
        run("sobol", 50, model, reuse=before)


def test_other_periods_are_summed_again_from_the_fine_outputs():
    def daily(params):
        return pd.DataFrame({"day": range(1, 29), "cases": params["mu"] * np.arange(1, 29)})

    weekly = pd.DataFrame({"day": [7, 14, 21, 28], "cases": [28, 77, 126, 175]})
    halves = pd.DataFrame({"day": [14, 28], "cases": [105, 301]})
    before = calib.calibrate(
        daily, PRIOR, weekly, align="sum", strategy="grid", budget=11, workers=0
    )
    after = calib.calibrate(
        daily, PRIOR, halves, align="sum", strategy="lhs", budget=0, reuse=before
    )

    assert after.best == {"mu": pytest.approx(1)}
    assert after.fit["simulated"].tolist() == pytest.approx([105, 301])


@pytest.mark.parametrize(
    ("reuse", "message"),
    [
        (pd.DataFrame({"y": [1.0]}), "'mu'"),
        (pd.DataFrame({"mu": [1.0], "why": [1.0]}), "no output for the target 'y'"),
        (pd.DataFrame({"mu": [9.0], "y": [1.0]}), "1 lie outside"),
        ("nowhere", "no folder or table"),
        (3, "found a int"),
        (None, "unless `reuse`"),
    ],
)
def test_bad_input_names_its_cause(reuse, message):
    with pytest.raises(calib.InputError, match=message):
        run(reuse=reuse)
