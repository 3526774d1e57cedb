import numpy as np
import pandas as pd
import pytest

from calib.engine.backends.local import LocalBackend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.seeds import Seeds
from calib.priors.space import Space
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior
from calib.strategies.curves import Curves
from calib.targets.distances import make_distance


def problem_of(blueprint, group):
    space = Space(blueprint.parameters, blueprint.groups[group])
    distance = make_distance(blueprint.distance, blueprint.targets)
    return Problem(blueprint.model, space, blueprint.targets, distance, None, blueprint.structure)


def describe(blueprint, problem, outcome, point, simulated):
    initial = {each.name: each.start for each in blueprint.parameters}
    values = initial | dict(zip(problem.space.names, point, strict=True))
    stage = StageResult("", "", problem, outcome, values, simulated, 0.0, 0, 0, 0.0)
    return blueprint.describe(Fit(initial, [stage], stage, 0))


def stage1(folder, **settings):
    blueprint = folder.load(**settings)
    problem, strategy = problem_of(blueprint, "curves"), Curves()
    limits = Limits((strategy.default_budget(problem),))
    with Evaluator(problem, LocalBackend(1), Seeds(0), limits) as search:
        outcome = strategy.run(search)
    point = outcome.best.points[0]
    findings = describe(blueprint, problem, outcome, point, outcome.best.outputs[0])
    return outcome, dict(zip(problem.space.names, point, strict=True)), findings


def shape_errors(folder, values):
    rows = folder.read("targets").query("measure in ('hpv', 'cin23', 'incidence')")
    rows["ratio"] = rows["name"].map(folder.simulate(values).iloc[0]) / rows["value"]
    series = rows.sort_values("age_from").groupby(["measure", "strain", "hiv"])
    return series["ratio"].pct_change().dropna().abs()


def charts_of(findings):
    content = [each for section in findings.sections for each in section.content]
    return {each.name: each for each in content if isinstance(each, Chart)}


@pytest.mark.parametrize(("country", "count"), [("zambia", 90), ("usa", 32)])
def test_stage1_matches_every_change(country, count, request):
    folder = request.getfixturevalue(country)
    outcome, values, findings = stage1(folder)
    errors = shape_errors(folder, values)
    assert outcome.converged
    assert len(errors) == count
    assert errors.max() < 0.002
    assert findings.metrics["shape_errors_within_2_percent"] == count
    assert findings.metrics["shape_error_median"] == pytest.approx(errors.median())
    assert sum(value == 1 for value in values.values()) == len(values) - count
    assert any("Levels are stage 2's job" in line for line in findings.headlines)
    assert "fails" not in repr(findings.sections[0].content[1].columns) and not findings.warnings


def test_the_published_curves_score_what_is_known_of_them(zambia):
    blueprint = zambia.load()
    values = dict(zambia.read("curves").set_index("name")["published"])
    problem, simulated = problem_of(blueprint, "curves"), zambia.simulate(values).iloc[0]
    findings = describe(blueprint, problem, Outcome(True, ""), values.values(), simulated.values)
    assert findings.metrics["shape_errors_within_2_percent"] == 43
    assert findings.metrics["weighted_error"] == pytest.approx(0.055, abs=0.001)


def test_another_country_with_its_own_groups_and_few_series(usa):
    groups = [(12, 26), (27, 33), (34, 50), (51, 70)]
    series = {("hpv", "16"): [7, 5, 5.5, 3], ("incidence", "all"): [2, 12, 25, 30]}
    targets = pd.DataFrame(
        [
            [f"{measure} {first}", measure, strain, "all", first, last, value, 1]
            for (measure, strain), values in series.items()
            for (first, last), value in zip(groups, values, strict=True)
        ],
        columns=usa.read("targets").columns,
    )
    usa.write("targets", targets)
    kinds = targets["measure"].replace("incidence", "cancer")
    usa.write("curves", targets.assign(kind=kinds, target=targets["name"], name=list("abcdefgh")))
    usa.edit("multipliers", lambda rows: rows[3:7])
    outcome, values, findings = stage1(usa)
    assert outcome.converged
    assert shape_errors(usa, values).max() < 0.002
    assert "cause_check" not in findings.metrics
    assert len(charts_of(findings)["series_levels"].panels) == 2


@pytest.mark.slow
def test_stage1_works_on_the_microsimulation(usa):
    for table, column in (("targets", "name"), ("curves", "target")):
        usa.edit(table, lambda rows, at=column: rows[rows[at].str.match("hpv_(lr|hr)")])
    outcome, values, findings = stage1(usa, solver="microsim", women=3000)
    errors = shape_errors(usa, values)
    assert outcome.converged
    assert errors.max() < 0.04 < shape_errors(usa, {}).min()
    assert findings.metrics["cohort_shape_error_max"] == pytest.approx(errors.max())


def test_a_posterior_gives_every_series_a_band(zambia):
    blueprint = zambia.load()
    problem = problem_of(blueprint, "standard")
    with Evaluator(problem, LocalBackend(1), Seeds(0), Limits((50,))) as search:
        runs = search.evaluate(problem.space.sample(search.rng, 50))
    # With all the weight on two draws, a band must span exactly those.
    weights = np.r_[0.5, 0.5, np.zeros(48)]
    outcome = Outcome(True, "", None, Posterior(runs.points, weights, runs.outputs, runs.distances))
    findings = describe(blueprint, problem, outcome, runs.points[0], weights @ runs.outputs)
    panels = charts_of(findings)["series_levels"].panels
    assert [panel.marks[0].kind for panel in panels] == ["band"] * 13
    incidence = runs.outputs[:2, [name.startswith("incidence") for name in blueprint.targets.names]]
    np.testing.assert_array_equal(panels[-1].marks[0].y, incidence.min(axis=0))
    np.testing.assert_array_equal(panels[-1].marks[0].upper, incidence.max(axis=0))
    assert not any("stage 2" in line for line in findings.headlines)
