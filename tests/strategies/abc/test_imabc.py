import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import calib
from calib.errors import InputError
from calib.strategies.abc.imabc.intervals import declared_intervals
from calib.strategies.abc.imabc.sampler import choose_centres, normals_around
from calib.targets.targets import Targets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def toy(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


def fit(model=toy, parameters=None, targets=None, **settings):
    settings = {"strategy": "imabc", "budget": 10_000, "seed": 1, "workers": 0, **settings}
    function = calib.Function(model, vectorized=True)
    return calib.calibrate(
        function, parameters or {"mu": (-5, 5)}, targets or {"y": 1.0}, **settings
    )


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An output folder, without the time that drawing takes."""
    monkeypatch.setattr("calib.study.conclusion.publish", lambda page, out: None)
    return tmp_path / "study"


def size(result):
    return result.summary["metrics"]["effective_sample_size"]


def said(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def follows(result, cdf, name="mu"):
    """Kolmogorov's test at about 0.1%, on the effective size that the study claims."""
    draws = result.posterior.sort_values(name)
    gap = np.abs(np.cumsum(draws["weight"]) - cdf(draws[name])).max()
    return result.summary["converged"] and size(result) > 150 and gap < 2 / size(result) ** 0.5


def within(low, high, prior=None):
    """The toy's exact distribution function, given that y fell between low and high."""
    grid = np.linspace(-5, 5, 4001)
    density = stats.norm.cdf(high, grid, 0.5) - stats.norm.cdf(low, grid, 0.5)
    mass = np.cumsum(density * (prior.pdf(grid) if prior else 1))
    return lambda mu: np.interp(mu, grid, mass / mass[-1])


def test_a_normal_prior_pulls_the_posterior():
    assert follows(fit(toy, {"mu": stats.norm(0, 0.5)}), stats.norm(0.5, 0.125**0.5).cdf)


@pytest.mark.parametrize("adjust", ["none", "linear", "nonlinear"])
def test_a_posterior_against_a_bound(adjust):
    result = fit(toy, {"mu": (0, 5)}, {"y": 0.0}, adjust=adjust)
    assert result.posterior["mu"].min() >= 0
    assert follows(result, stats.halfnorm(0, 0.5).cdf)


def test_two_modes_of_unequal_width_keep_their_shares():
    def kinked(params, rng):
        return {"y": rng.normal(np.abs(params["mu"]) * np.where(params["mu"] < 0, 4, 1), 0.2)}

    def cdf(mu):
        return 0.2 * stats.norm.cdf(mu, -0.75, 0.05) + 0.8 * stats.norm.cdf(mu, 3, 0.2)

    assert follows(fit(kinked, targets={"y": 3.0}), cdf)


@pytest.mark.parametrize(
    ("target", "settings", "ends", "origin"),
    [
        ({"low": 0.9, "high": 2.0, "se": 9}, {}, (0.9, 2.0), "low and high"),
        ({"se": 0.25}, {"ranking": "relative"}, (0.51, 1.49), "se"),
        ({"se": 0.25}, {"epsilon": {"y": 0.1}, "start": {"y": (-1, 4)}}, (0.9, 1.1), "epsilon"),
    ],
)
def test_given_intervals_define_the_posterior(out, target, settings, ends, origin):
    prior = stats.gamma(2, scale=0.5)
    result = fit(toy, {"mu": prior}, {"y": {"value": 1.0, **target}}, out=out, **settings)
    assert follows(result, within(*ends, prior))
    row = pd.read_csv(out / "target_intervals.csv").iloc[0]
    assert (row["last_low"], row["last_high"]) == pytest.approx(ends, abs=1e-4)
    assert row["stop_from"] == origin
    assert row["start_low"] < row["last_low"] and row["reached"]


def test_derived_intervals_are_the_ones_reported(out):
    result = fit(out=out, fresh=0)
    row, ledger = pd.read_csv(out / "target_intervals.csv").iloc[0], result.evaluations
    inside = ledger["y"].between(row["stop_low"] - 1e-12, row["stop_high"] + 1e-12)
    assert sorted(ledger["mu"][inside]) == sorted(result.posterior["mu"])
    assert row["stop_low"] + row["stop_high"] == pytest.approx(2) and row["stop_high"] < 1.25
    trace = pd.read_csv(out / "trace.csv").groupby("name")["value"]
    assert trace.get_group("interval_width").is_monotonic_decreasing
    assert trace.last()["effective_sample_size"] == pytest.approx(size(result))


def noisy_copies(params, rng):
    return {f"y{name}": rng.normal(values, 0.3) for name, values in params.items()}


@pytest.mark.slow
def test_centres_do_not_narrow_the_posterior_in_five_dimensions(failed_codes):
    names, ratios = list("abcde"), []
    for seed in range(5):
        priors, targets = dict.fromkeys(names, (-5, 5)), {f"y{name}": 1.0 for name in names}
        result = fit(noisy_copies, priors, targets, epsilon=0.4, budget=30_000, seed=seed)
        assert "tolerance_reached" not in failed_codes(result.summary)
        variances = result.posterior["weight"] @ (result.posterior[names] - 1) ** 2
        ratios.append(variances.mean() / (0.3**2 + 0.4**2 / 3))
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)


def test_targets_that_are_only_noise_do_not_take_the_budget():
    def padded(params, rng):
        return {"y": rng.normal(params["mu"], 0.05), "z": rng.normal(size=(len(params["mu"]), 20))}

    posterior = fit(padded, targets={"y": 1.0, "z": np.zeros(20)}).posterior
    assert 0.045 < np.sqrt(posterior["weight"] @ (posterior["mu"] - 1) ** 2) < 0.085


def test_given_derived_and_unfitted_targets_go_together(out):
    targets = {"ya": {"value": 1, "se": 0.2}, "yb": 1.0, "yc": {"value": 99, "weight": 0}}
    result = fit(noisy_copies, dict.fromkeys("abc", (-5, 5)), targets, out=out)
    table = pd.read_csv(out / "target_intervals.csv")
    assert list(table["stop_from"]) == ["se", "budget"] and table["last_high"][1] < 1.4
    assert follows(result, stats.uniform(-5, 10).cdf, "c")


def test_targets_in_conflict_are_said():
    def twice(params, rng):
        return {"y": rng.normal(params["mu"], 0.1), "z": rng.normal(params["mu"], 0.1)}

    assert said(fit(twice, targets={"y": 0.0, "z": 2.0}, budget=2000), "give way")
    assert not said(fit(twice, targets={"y": 1.0, "z": 1.0}, budget=2000), "give way")


def test_it_stops_at_the_size_asked_for():
    result = fit(epsilon=0.2, samples=300, budget=1_000_000)
    assert 300 <= size(result) < 1000 and result.summary["evaluations"] < 10_000
    assert follows(result, within(0.8, 1.2))


def test_constraints_choices_and_integers():
    def model(params, rng):
        return {"y": rng.binomial(4, params["a"]), "z": rng.binomial(2, params["p"].astype(float))}

    parameters = {"a": (0, 1), "b": (0, 1), "p": {"choices": [0.9, 0.1, 0.5]}}
    result = fit(model, parameters, {"y": 2, "z": 1}, constraints=["b < a"])
    assert follows(result, stats.beta(4, 3).cdf, "a")
    shares = result.posterior.groupby("p")["weight"].sum()
    assert list(shares) == pytest.approx(np.array([0.18, 0.5, 0.18]) / 0.86, abs=0.05)


def test_failed_simulations_leave_the_intervals_finite(out):
    def half(params, rng):
        return {"y": np.where(params["mu"] < 0, np.nan, toy(params, rng)["y"])}

    assert follows(fit(half, out=out), stats.truncnorm(-2, 8, 1, 0.5).cdf)
    assert np.isfinite(pd.read_csv(out / "target_intervals.csv").select_dtypes(float)).all(
        axis=None
    )


def test_constant_outputs_change_nothing_and_are_named():
    def padded(params, rng):
        return toy(params, rng) | {"zero": 0 * params["mu"], "flat": 0 * params["mu"] - 0.087}

    settings = {"distance": "mad", "budget": 3000}
    result = fit(padded, targets={"y": 1.0, "zero": 0.0, "flat": -0.087}, **settings)
    pd.testing.assert_frame_equal(result.posterior, fit(**settings).posterior)
    assert any("zero" in text and "flat" in text for text in result.summary["warnings"])


@pytest.mark.slow
def test_the_scale_of_a_prior_does_not_matter():
    def posterior(low, high):
        def model(params, rng):
            unit = (np.column_stack([params["a"], params["b"]]) - low) / (high - low)
            return {"y": rng.normal(unit.cumsum(axis=1), 0.1)}

        bounds = {"a": (low[0], high[0]), "b": (low[1], high[1])}
        found = fit(model, bounds, {"y": [0.3, 1.0]}, budget=3000).posterior
        return (found[["a", "b"]] - low) / (high - low)

    extreme = posterior(np.array([0, 1e5]), np.array([1e-12, 1e9]))
    pd.testing.assert_frame_equal(extreme, posterior(np.zeros(2), np.ones(2)))


@pytest.mark.parametrize(
    "few", [{"samples": 10}, {"initial": 10, "neighbours": 10}, {"budget": 10}]
)
def test_eight_parameters_with_ten_particles(few):
    priors, targets = dict.fromkeys("abcdefgh", (0, 1)), {f"y{name}": 0.5 for name in "abcdefgh"}
    result = fit(noisy_copies, priors, targets, **{"budget": 2000, **few})
    assert np.isfinite(result.posterior).all(axis=None)
    assert result.posterior["weight"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_noiseless_ridge():
    priors = {"a": (0, 1), "b": (0, 1)}
    result = fit(lambda p, rng: {"y": p["a"] + p["b"]}, priors, {"y": 0.8}, epsilon=0.01)
    assert np.abs(result.posterior["a"] + result.posterior["b"] - 0.8).max() < 0.02
    assert follows(result, stats.uniform(0, 0.8).cdf, "a")
    assert "These parameters trade off: a and b." in result.summary["headlines"]


@pytest.mark.parametrize("epsilon", [None, 0])
def test_a_binomial_count_of_trials(epsilon):
    def heads(params, rng):
        return {"y": rng.binomial(params["n"], 0.5)}

    result = fit(heads, {"n": stats.randint(1, 21)}, {"y": 5}, epsilon=epsilon)
    exact = special.comb(trials := np.arange(1, 21), 5) / 2.0**trials
    shares = np.bincount(result.posterior["n"], result.posterior["weight"], 21)[1:]
    assert result.summary["converged"] and not shares[:4].any()
    assert shares == pytest.approx(exact / exact.sum(), abs=0.03)


def test_an_interval_out_of_reach():
    result = fit(lambda p, rng: {"y": 1 + p["mu"] ** 2}, None, {"y": 0.0}, epsilon=0.5, budget=2000)
    assert result.summary["evaluations"] <= 2000 and not result.summary["converged"]
    assert "not to [-0.5, 0.5]" in result.summary["reason"]
    assert len(result.posterior) > 10 and result.posterior["mu"].abs().max() < 0.1


def test_other_endings_say_why(failed_codes):
    empty = fit(start={"y": (0.999999, 1.000001)})
    assert empty.posterior is None and "Widen strategy.start" in empty.summary["reason"]
    short = fit(epsilon=0.001, max_iterations=2)
    assert not short.summary["converged"] and "iteration_limit" in failed_codes(short.summary)
    assert short.summary["metrics"]["iterations"] == 2


def test_adjusting_away_the_datas_uncertainty_is_said():
    targets = {"y": {"value": 1.0, "se": 0.5}}
    assert said(fit(targets=targets, adjust="linear", budget=1000), "takes out the uncertainty")
    assert not fit(targets=targets, budget=1000).summary["warnings"]


@pytest.mark.slow
def test_a_raised_budget_goes_on_from_the_last(out):
    first = fit(budget=2000, out=out)
    before = first.evaluations
    second = calib.resume(out, toy, budget=10_000, workers=0)
    pd.testing.assert_frame_equal(second.evaluations[:2000], before)
    assert size(second) > 1.5 * size(first) and follows(second, stats.norm(1, 0.5).cdf)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"epsilon": {"yy": 1}}, "Did you mean 'y'"),
        ({"epsilon": 1, "start": {"y": (0.5, 3)}}, "must hold"),
        ({"groups": {"one": ["y"], "two": ["y"]}}, "already in another group"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        fit(**settings)


def test_a_group_moves_by_its_members_smallest_share():
    targets = Targets.of(["a[0]", "a[1]", "b"], 0.0)
    start = dict.fromkeys(["a", "b"], (-11, 11))
    intervals = declared_intervals(targets, 1.0, start, {"both": ["a"]})
    outputs = np.array([[-2.0, -6, -3], [9, 0, 0.5], [10, 10, 10], [-10, -10, -10]])
    shrunk = intervals.shrunk(outputs, np.arange(4.0), keep=2)
    assert shrunk.current == pytest.approx(np.array([[-6, -6, -3], [9, 9, 1]]))


def test_the_ranking_follows_its_formula():
    targets = Targets.of(["a", "b", "c", "done"], [2.0, 0, 4, 1])
    start = {"a": (-9, 9), "b": (-9, 9), "c": (-9, 9), "done": (0.5, 1.5)}
    intervals = declared_intervals(targets, 0.5, start, {"pair": ["a", "b"]})
    outputs = np.array([[3.0, 1, 6, 1.4]])
    assert intervals.distances(outputs, True) == pytest.approx(np.hypot(0.25 + 4, 0.25))
    assert intervals.distances(outputs, False) == pytest.approx(np.hypot(4 + 4, 16))


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([1e-12, 0.1, 1e9]), st.booleans())
def test_shrinking_keeps_intervals_nested_and_enough_draws(seed, count, scale, ties):
    rng = np.random.default_rng(seed)
    outputs = rng.normal(3, 4, (60, count))
    outputs = scale * (outputs.round() if ties else outputs)
    targets = Targets.of([f"y[{each}]" for each in range(count)], 2 * scale)
    groups = {"all": ["y"]} if seed % 2 else {}
    first = declared_intervals(targets, scale / 2, {}, groups).opened(outputs)
    assert first.accepts(outputs).all()
    shrunk = first.shrunk(outputs, first.distances(outputs, False), 20)
    for moved in (shrunk, first.pressed(outputs, 20)):
        assert moved.accepts(outputs).sum() >= 20
        nested = [first.current[0], moved.current[0], *first.stop, moved.current[1], first.start[1]]
        assert (np.diff(nested, axis=0) >= 0).all()


def test_centres_and_their_normals():
    distances, weights = np.arange(40.0), np.r_[np.full(39, 0.5 / 39), 0.5]
    assert list(choose_centres(distances, weights, 2, finished=False)) == [0, 1]
    assert choose_centres(distances, weights, 2, finished=True)[0] == 39
    scores = np.random.default_rng(0).normal(size=(80, 2)) @ [[1, 0.5], [0, 0.2]]
    scores[40:] += 50
    normals = normals_around(scores, np.array([0, 40]), 10)
    parts = [stats.multivariate_normal(each[0], np.cov(each.T)) for each in np.split(scores, 2)]
    expected = np.log((parts[0].pdf(scores) + parts[1].pdf(scores)) / 2)
    assert normals.log_density(scores) == pytest.approx(expected)
    drawn = normals.sample(np.random.default_rng(1), 20_000)
    assert np.cov(drawn[drawn[:, 0] < 25].T) == pytest.approx(parts[0].cov, rel=0.05)
