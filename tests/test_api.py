"""The public API helps in an editor: real signatures, real types and importable strategies."""

import inspect
import os
import subprocess
import sys
import typing
from pathlib import Path

import pandas as pd
import pytest

import calib
from calib import catalog, strategies

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROOT = Path(__file__).parent.parent
PROGRAM = """
from typing import Any, assert_type

import calib
import calib.strategies
from calib.strategies import SMC


def simulate(params: dict[str, float]) -> dict[str, float]:
    return {"y": params["x"]}


model = calib.Function(simulate, noisy=False, files=["data.csv"], folder="here")
program = calib.Command(["./model", "{seed}"], timeout=5)
result = calib.calibrate(model, {"x": (0, 2)}, {"y": 1}, strategy=SMC(adjust="linear"))
calib.calibrate(program, result, ["a.csv", {"y": 1}], reuse=[result, "runs/a"], repeats=2)
assert_type(result.summary["converged"], bool)
assert_type(result.summary["checks"][0]["code"], str)
assert_type(result.summary["checks"][0]["value"], float | None)
assert_type(calib.load("out"), calib.Result | calib.Prediction)
assert_type(calib.resume("out", budget=9), calib.Result | calib.Prediction)
assert_type(calib.tell("out", "results.csv"), calib.Result | calib.Prediction)
assert_type(calib.Result.load("out").best, dict[str, Any])
assert_type(calib.predict(result).report["headlines"], list[str])

# Each of these must be an error, since strict mode reports an `ignore` that is not needed.
result.summary["convergd"]  # type: ignore[typeddict-item]
calib.Function(simulate, vectorised=True)  # type: ignore[call-arg]
calib.Command("./model", timeout="long")  # type: ignore[arg-type]
SMC(adjsut="linear")  # type: ignore[call-arg]
calib.calibrate(model, repeats="two")  # type: ignore[arg-type]
calib.calibrat  # type: ignore[attr-defined]
calib.strategies.SCM  # type: ignore[attr-defined]
"""


def simulate(params, rng):
    return {"y": params["x"] + 0.1 * rng.normal()}


def fit(**options):
    return calib.calibrate(simulate, {"x": (0, 2)}, {"y": 1}, workers=0, **options)


@pytest.mark.slow
def test_a_users_program_is_checked_by_its_types(tmp_path):
    """As a user would run mypy: without calib's own settings, and so without pydantic's plugin."""
    constructors = [f"calib.strategies.{name}()" for name in strategies.__all__]
    (tmp_path / "program.py").write_text("\n".join([PROGRAM, *constructors]))
    # Packages that no public signature uses would only make this slow.
    unread = "scipy numba matplotlib mlflow ray jax optax optuna sklearn arviz pyarrow rich hydra"
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = silent\nignore_missing_imports = True\n"
        f"[mypy-{','.join(f'{name}.*' for name in unread.split())}]\nfollow_imports = skip\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--config-file", "mypy.ini", "program.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )

    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", ["calibrate", "resume", "tell", "load", "predict", "compare"])
def test_no_named_argument_or_result_is_untyped(name):
    hints = typing.get_type_hints(getattr(calib, name))

    assert {key for key, hint in hints.items() if hint is typing.Any} <= {"settings", "changes"}


@pytest.mark.parametrize("kind", [calib.Function, calib.Command])
def test_a_models_signature_has_each_of_its_settings(kind):
    _, first, *others = inspect.signature(kind.__init__).parameters.values()
    from_config = kind.model_validate({first.name: "math:sqrt"})

    assert {each.name for each in (first, *others)} == kind.model_fields.keys()
    assert kind("math:sqrt").model_dump() == from_config.model_dump()


@pytest.mark.parametrize("kind", [calib.Result, calib.Prediction])
def test_a_results_constructor_has_no_private_argument(kind):
    assert not [name for name in inspect.signature(kind).parameters if name.startswith("_")]


def test_the_summary_has_the_keys_that_its_type_names():
    summary = fit(strategy="lhs", budget=5).summary

    assert summary.keys() == calib.Summary.__annotations__.keys() - {"waiting"}


def test_every_strategy_can_be_imported_and_is_recorded_by_its_name():
    from calib.config.components import parse_strategy

    classes = {name: catalog.class_of("strategy", name) for name in catalog.entries("strategy")}

    assert sorted(kind.__name__ for kind in classes.values()) == sorted(strategies.__all__)
    for name, kind in classes.items():
        instance = getattr(strategies, kind.__name__)()
        assert parse_strategy(instance, "", None) == parse_strategy(name, "", None)


def test_a_class_gives_the_same_result_as_its_name():
    by_class = fit(strategy=calib.strategies.SMC(adjust="linear"), budget=400)
    by_name = fit(strategy="smc", adjust="linear", budget=400)

    pd.testing.assert_frame_equal(by_class.posterior, by_name.posterior)
    assert by_class.summary["strategy"] == "smc"


def test_strategies_are_loaded_on_first_use():
    code = "import sys, calib; dir(calib.strategies); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()

    assert not {"numpy", "pydantic"} & set(loaded)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"budgt": 100}, "'budget'"),
        ({"strategy": "lhs", "budgt": 100}, "'budget'"),
        ({"strategy": strategies.Sobol(), "budgt": 100}, "'budget'"),
        ({"strategy": "smc", "adjsut": "linear"}, "'adjust'"),
        ({"stages": []}, "config="),
    ],
)
def test_a_misspelt_keyword_gets_a_hint(options, hint):
    with pytest.raises(calib.InputError, match=hint):
        fit(**options)


def test_each_kind_of_folder_is_opened_only_as_itself():
    folders = ROOT / "tests" / "fixtures" / "release_2"

    assert isinstance(calib.load(folders / "prediction"), calib.Prediction)
    with pytest.raises(calib.InputError):
        calib.Result.load(folders / "prediction")
    with pytest.raises(calib.InputError):
        calib.Prediction.load(folders / "smc")


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    names = [f"calib.{name}" for name in calib.__all__]
    names += [f"calib.strategies.{name}" for name in strategies.__all__]

    assert [name for name in names if f"::: {name}\n" not in page] == []
