import numpy as np
import pytest

from benchmarks.cervical_countries import invent
from calib.problem.model import Batch


def weighted_errors(folder, outputs):
    targets = folder.read("targets").set_index("name")
    misses = (outputs[targets.index] / targets["value"] - 1).abs()
    return misses @ targets["weight"] / targets["weight"].sum()


def roughness(folder, values):
    curves = folder.read("curves").query("strain != 'lr'").sort_values("age_from")
    curves["log"] = np.log(curves["name"].map(values))
    return np.sqrt((curves.groupby(["kind", "strain", "hiv"])["log"].diff() ** 2).mean())


@pytest.mark.slow
def test_stage2_beats_the_original(study, zambia):
    result = study("experiment=zambia_stage2")
    assert result.summary["converged"]
    assert weighted_errors(zambia, zambia.simulate(result.best))[0] <= 0.06


@pytest.mark.slow
def test_random_draws_are_counted_by_their_checks(study, usa):
    # Wide incidence errors would leave nothing to count, so ask for cause shares alone.
    words = ("experiment=zambia_stage2", f"model.inputs={usa.path}", "strategy=random")
    result = study(*words, "budget=300", "stages.standard.fit=[cause_16,cause_18,cause_hr]")
    causes = usa.read("targets").query("measure == 'cause'").set_index("name")["value"]
    count = ((result.evaluations[causes.index] - causes).abs().mean(axis=1) < 0.1).sum()
    assert 0 < result.summary["metrics"]["passing_both_checks"] == count < 300


@pytest.mark.slow
@pytest.mark.parametrize("invented", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_full_fit_is_close_smooth_and_confirmed(study, zambia, tmp_path, invented):
    if invented:
        zambia.path = invent(tmp_path / "other", "zambia", 1, merge=True, drop_hiv=True)
    result = study(
        "experiment=zambia_full", f"model.inputs={zambia.path}", "stages.confirm.model.women=50000"
    )
    metrics, outputs = result.summary["metrics"], zambia.simulate(result.best)
    fit = result.fit.set_index("name")
    assert result.summary["converged"]
    np.testing.assert_allclose(fit["simulated"], outputs.loc[0, fit.index], rtol=1e-9)
    assert weighted_errors(zambia, outputs)[0] <= 0.02
    assert metrics["incidence_check"] == 1
    assert (fit["simulated"] - fit["observed"]).filter(like="cause").abs().max() <= 0.01
    ranges = zambia.read("multipliers")
    assert ranges["name"].map(result.best).between(ranges["low"], ranges["high"]).all()
    assert metrics["weighted_error"] < metrics["confirmed_weighted_error"] < 0.15
    assert metrics["roughness"] == pytest.approx(roughness(zambia, result.best))
    warnings = " ".join(result.summary["warnings"])
    assert "proves little" in warnings and "do not inform" in warnings
    if not invented:
        published = zambia.read("curves").set_index("name")["published"]
        assert metrics["roughness"] < 0.6 * roughness(zambia, published)


def test_smoothing_ignores_levels_and_unweighted_curves(zambia):
    blueprint = zambia.load(smoothing=2)
    level = {each.name: 3.0 for each in blueprint.parameters}
    sets = [level, level | {"curve_hpv_lr_neg_25_29": 1}, level | {"curve_incidence_30_34": 1}]
    terms = blueprint.penalty(Batch.of(sets))
    expected = [0, 0, 2 * 2 * np.log(3) ** 2 / 76]
    np.testing.assert_allclose((terms**2).sum(axis=1), expected)


@pytest.mark.slow
def test_every_set_of_an_ensemble_is_within_the_tolerance(study, usa):
    words = ("experiment=zambia_posterior", f"model.inputs={usa.path}")
    result = study(*words, "samples=60", "epsilon=0.2", "budget=6000")
    sets = result.posterior.drop(columns=["weight", "evaluation"])
    values = [result.best | row for row in sets.to_dict("records")]
    model = usa.load().model
    outputs = sets[[]].assign(
        **dict(zip(model.outputs, model.simulate(Batch.of(values)).T, strict=True))
    )
    metrics, largest = result.summary["metrics"], weighted_errors(usa, outputs).max()
    assert metrics["ensemble_sets"] == len(sets.drop_duplicates()) > 30
    assert metrics["ensemble_weighted_error_max"] == pytest.approx(largest)
    assert largest <= 0.2
