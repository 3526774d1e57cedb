import numpy as np
from pytest import approx

UNIT = dict.fromkeys("abc", (0, 1))


def test_the_ishigami_function_gets_its_published_total_effects(diagnose):
    def ishigami(params, rng):
        a, b, c = (params[name] for name in "abc")
        return {"y": np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)}

    priors = dict.fromkeys("cab", (-np.pi, np.pi))
    result = diagnose("sensitivity", ishigami, priors, {"y": 0.0}, noisy=False, budget=80_000)
    table = result.files["sensitivity.csv"]
    assert table["parameter"].tolist() == ["a", "b", "c"]
    misses = np.abs(table["effect"] - [0.5576, 0.4424, 0.2437])
    assert (misses < 4 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.01).all()


def test_noise_is_not_taken_for_an_effect(diagnose):
    def noisy(params, rng):
        return {"y": rng.normal(params["a"], 12**-0.5)}

    result = diagnose("sensitivity", noisy, UNIT, {"y": 0.0}, budget=4000)
    assert result.metrics["effect/a"] == approx(0.5, abs=0.07)
    assert result.metrics["noise_share"] == approx(0.5, abs=0.07)
    assert result.metrics["effect/b"] == 0
    assert "Consider fixing b, c" in result.headlines[1]


def test_a_parameter_that_drives_one_small_target_of_many_is_kept(diagnose):
    def model(params, rng):
        many = {f"y{each}": 1e9 + 1e3 * params["a"] for each in range(200)}
        return many | {"rare": 1e-9 * params["b"], "flat": -0.087 + 0 * params["a"]}

    targets = dict.fromkeys([*(f"y{each}" for each in range(200)), "rare", "flat"], 1.0)
    result = diagnose("sensitivity", model, UNIT, targets, noisy=False)
    row = result.files["sensitivity.csv"].set_index("parameter").loc["b"]
    assert row["on_target"] == "rare"
    assert row["largest_effect"] == approx(1, abs=0.15)
    assert "Consider fixing c:" in result.headlines[1]
    assert any("No parameter moves these targets: flat" in each for each in result.warnings)


def test_choices_constraints_and_failures_are_handled(diagnose):
    def model(params, rng):
        y = 5.0 * (params["kind"] == "high") + params["a"]
        return {"y": np.where(params["c"] > 0.8, np.nan, y)}

    priors = UNIT | {"kind": ["low", "high"]}
    result = diagnose("sensitivity", model, priors, {"y": 0.0}, noisy=False, constraints=["a < b"])
    assert result.files["sensitivity.csv"]["parameter"].tolist()[:2] == ["kind", "a"]
    assert result.metrics["effect/kind"] == approx(1, abs=0.15)
    assert result.converged
