"""Every input has a limit. Those of tables are tested with the tables."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib import limits
from calib.documents import count_yaml, parse_json, parse_yaml
from calib.files import read_json
from calib.limits import OversizedInputError
from calib.priors.expressions import Expression
from calib.records import read_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROW_OF = {
    "TEXT_BYTES": "Bytes, also with its aliases",
    "DEPTH": "Levels of lists",
    "DOCUMENT_VALUES": "Values |",
    "COMPOSED_VALUES": "Values that aliases",
    "ARGUMENT_VALUES": "Values in the lists",
    "SWEEP_RUNS": "Runs of a sweep",
    "VECTOR_ELEMENTS": "Elements",
    "PARAMETERS": "Parameters in all",
    "FREE_PARAMETERS": "Free parameters",
    "EXPRESSION_CHARACTERS": "Characters of an expression",
    "EXPRESSION_DEPTH": "Brackets",
    "OUTPUT_VALUES": "Numbers from one run",
    "OUTPUT_BYTES": "Bytes from one run",
    "OUTPUT_CELLS": "Cells and lines",
    "PRINTED_BYTES": "Bytes that a command prints",
    "REPEATS": "`repeats`, of",
    "WORKERS": "`parallel`",
    "ROUNDS": "`repeat`,",
    "SEARCHES": "A strategy's `starts`",
    "GENERATION": "Its `population`",
    "STRATEGY_COUNT": "Its other counts",
    "HORIZON": "The influenza",
    "PREDICTION_RUNS": "`draws` × `repeats`",
    "DRAWN_VALUES": "Such a count",
    "SCENARIOS": "Scenarios",
    "THRESHOLDS": "`thresholds`",
    "TABLE_BYTES": "Bytes, also once",
    "ROWS": "Rows |",
    "COLUMNS": "Columns",
    "CELLS": "Cells |",
    "CELL_CHARACTERS": "Characters of a cell",
    "TITLE_ROWS": "Rows of titles",
    "WORKBOOK_BYTES": "Bytes of an xlsx",
    "WORKBOOK_CELLS": "Cells of a sheet",
}
STUDY = "model: {external: true}\ntargets: {y: 1}\nparameters:\n  x: [0, 1]\n"


def test_the_manual_states_every_limit_as_the_code_has_it():
    page = (Path(__file__).parents[1] / "docs/reference/limits.md").read_text()
    rows = dict(re.findall(r"^\|[^|]*\| (.+ \|) ([\d,]+) \|$", page, re.MULTILINE))
    stated = {
        name: int(figure.replace(",", ""))
        for text, figure in rows.items()
        for name, start in ROW_OF.items()
        if text.startswith(start)
    }

    assert stated == {name: each for name, each in vars(limits).items() if type(each) is int}
    assert len(stated) == len(rows)


def size_of(value):
    if isinstance(value, dict):
        return 1 + sum(1 + size_of(each) for each in value.values())
    return 1 + sum(map(size_of, value)) if isinstance(value, list) else 1


TREES = st.recursive(
    st.integers() | st.text("ab1 ", max_size=3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text("ab1"), inner, max_size=3),
    max_leaves=12,
)


@given(TREES, st.integers(1, 4))
def test_the_count_of_a_text_is_that_of_what_it_loads_as(tree, copies):
    # The dumper writes an alias for each further copy.
    shared = [[tree] * copies] * copies
    text = yaml.safe_dump(shared)

    assert count_yaml(text, "text", 10**6) == size_of(parse_yaml(text, "text")) == size_of(shared)


def doubling(levels, first, twice):
    lines = (
        f"  n{n}: {twice.replace('#', str(n - 1)).replace('@', str(n))}" for n in range(1, levels)
    )
    return "\n".join([f"  n0: {first}", *lines])


ENDLESS = {
    "aliases": doubling(40, "{value: &n0 [1]}", "{value: &n@ [*n#, *n#]}"),
    "merges": doubling(40, "&n0 {value: 1}", "&n@ {<<: [*n#, *n#]}"),
    "a mapping in itself": "  n: &n {value: {again: *n}}",
    "depth": "  n: " + "{value: " * 300 + "1" + "}" * 300,
    "depth by aliases": doubling(60, "{value: &n0 [1]}", "{value: &n@ [*n#]}"),
    "a long text by aliases": f"  t: {{value: &t {'x' * 10**4}}}\n  u: [{'*t, ' * 20_000}]",
}
INTERPOLATED = {
    "lists": doubling(40, "[1]", "['${parameters.n#}', '${parameters.n#}']"),
    "texts": doubling(40, "ab", "${.n#}${oc.select:parameters.n#}"),
    "a circle": "  n: ['${parameters.m}']\n  m: ['${parameters.n}']",
}


def write_experiment(name, text):
    Path("conf/experiment").mkdir(parents=True, exist_ok=True)
    Path(f"conf/experiment/{name}.yaml").write_text(text)


@pytest.mark.parametrize("kind", ENDLESS)
def test_an_endless_config_is_refused_however_it_is_read(cli, kind):
    write_experiment("vast", STUDY + ENDLESS[kind])
    write_experiment("heir", "defaults: [vast, _self_]")

    for words in (["experiment=heir"], ["--config", "conf/experiment/vast.yaml"]):
        done = cli("check", *words)
        assert done.returncode == 2 and "vast.yaml" in done.stderr
    Path("conf/experiment/study.json").touch()
    with pytest.raises(calib.InputError, match=r"vast\.yaml"):
        read_config(Path("conf/experiment/vast.yaml"))


def test_an_endless_config_stops_no_other_study(cli):
    write_experiment("vast", STUDY + ENDLESS["depth"])
    deepest = "[" * (limits.DEPTH - 3) + "]" * (limits.DEPTH - 3)
    write_experiment("sound", STUDY + f"  y: {{value: {deepest}}}\nabout: ${{targets.y}} is seen")

    assert cli("check", "experiment=sound").returncode == cli("list").returncode == 0


@pytest.mark.parametrize("kind", INTERPOLATED)
def test_endless_interpolations_are_refused(cli, kind):
    write_experiment("vast", STUDY + INTERPOLATED[kind])
    done = cli("check", "experiment=vast")

    assert done.returncode == 2 and "interpolations" in done.stderr


def test_defaults_that_multiply_or_return_are_refused(cli):
    for level in range(30):
        write_experiment(f"n{level}", f"defaults: [n{level + 1}@left, n{level + 1}@right]")
    write_experiment("ring", "defaults: [ring]")

    for name in ("n0", "ring"):
        done = cli("check", f"experiment={name}")
        assert done.returncode == 2 and "`defaults`" in done.stderr


@pytest.mark.parametrize(
    "words",
    [
        ["about=" + "[" * 900 + "]" * 900],
        ["+parameters" + ".a" * 900 + "=1"],
        ["-m", "seed=range(1,10000000000)"],
        ["-m", "seed=range(200)", "budget=range(1,200)"],
        ["seed=shuffle(range(10000000000))"],
    ],
    ids=["deep value", "deep key", "range", "product", "shuffled"],
)
def test_overrides(cli, words):
    done = cli("experiment=example_function", "--cfg", *words)

    assert done.returncode == 2 and "the limit is" in done.stderr


def test_a_key_may_stand_twice_only_with_one_value():
    assert parse_yaml("a: [1]\nb: 2\na: [1]\n1: x\n'1': y", "text")["a"] == [1]
    assert len(parse_yaml("true: 1\n'true': 2", "text")) == 2
    for text in ("a: [1]\nb: 2\na: [2]", "a b: 1\nc: 2\n'a b': 3"):
        with pytest.raises(calib.InputError, match="text, line 3"):
            parse_yaml(text, "text")


@pytest.mark.parametrize("depth", [limits.DEPTH + 1, 100_000])
def test_deep_json(depth):
    with pytest.raises(OversizedInputError):
        parse_json("[" * depth + "]" * depth, "text")


def test_a_stored_record_that_is_too_deep(tmp_path):
    (tmp_path / "summary.json").write_text("[" * 100_000)
    with pytest.raises(OversizedInputError):
        read_json(tmp_path / "summary.json")


def cyclic():
    ring = {}
    ring["left"] = ring["right"] = ring
    return ring


def shared(levels=40):
    part = [1.0]
    for _ in range(levels):
        part = [part, part]
    return part


def fit(model=lambda params: {"y": params["x"]}, more=None, targets=None, **options):
    options = {"strategy": "lhs", "budget": 4, "workers": 0} | options
    return calib.calibrate(model, {"x": (0, 1), **(more or {})}, targets or {"y": 1}, **options)


ARGUMENTS = {
    "cyclic value": {"more": {"v": {"value": cyclic()}}},
    "shared value": {"more": {"v": {"value": shared()}}},
    "cyclic config": {"align": cyclic(), "config": {"align": cyclic()}},
    "cyclic targets": {"targets": cyclic()},
    "targets": {"targets": {"y": np.broadcast_to(1.0, 10**10)}},
    "choices": {"more": {"v": range(0, 10**12, 2)}},
    "index": {"more": {"v": {"low": 0, "high": 1, "index": range(10**12)}}},
    "labels": {"more": {"v": {"low": 0, "high": 1, "index": range(limits.VECTOR_ELEMENTS + 1)}}},
    "size": {"more": {"v": {"low": 0, "high": 1, "size": 10**9}}},
    "vectors": {"more": {f"v{n}": {"low": 0, "high": 1, "size": 10**5} for n in range(11)}},
    "repeats": {"repeats": 10**9},
    "parallel": {"parallel": 10**9},
    "workers": {"workers": 10**9},
    "chains": {"strategy": "mcmc", "chains": 10**6},
    "population": {"strategy": calib.strategies.SMC(population=10**7)},
    "samples": {"strategy": "smc", "samples": 10**7, "more": dict.fromkeys("abcdefghijk", (0, 1))},
    "grid": {"strategy": "grid", "points": {"x": 10**9}},
}


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_arguments(kind):
    with pytest.raises(calib.InputError, match=r"the limit is|less than or equal"):
        fit(**ARGUMENTS[kind])


def test_only_a_sample_of_the_prior_may_have_any_number_of_free_parameters(monkeypatch):
    monkeypatch.setattr(limits, "FREE_PARAMETERS", 1)
    assert fit(more={"v": (0, 1)}).summary["evaluations"] == 4
    with pytest.raises(OversizedInputError):
        fit(more={"v": (0, 1)}, strategy="cmaes")


def test_a_ceiling_may_be_vast():
    assert fit(keep=10**12).summary["evaluations"] == 4


@pytest.mark.parametrize(
    "text", ["a" + " " * 2000, "(" * 201 + "a" + ")" * 201, "-" * 1500 + "a", "a+" * 900 + "a"]
)
def test_expressions(text):
    with pytest.raises(OversizedInputError):
        Expression(text)


def test_an_expression_at_the_limit_is_computed():
    assert Expression("+".join("a" * (limits.EXPRESSION_DEPTH + 1)))({"a": 2.0}) == 402


OUTPUTS = {
    "array": lambda: {"y": 1, "z": np.broadcast_to(np.int8(1), 10**10)},
    "bare array": lambda: np.broadcast_to(np.int8(1), 10**10),
    "range": lambda: {"y": 1, "z": range(10**10)},
    "many arrays": lambda: {"y": 1, "z": dict.fromkeys(range(10**4), np.zeros(10**4))},
    "shared lists": lambda: {"y": 1, "z": shared()},
    "cyclic": lambda: {"y": 1, "z": cyclic()},
}


@pytest.mark.parametrize("kind", OUTPUTS)
def test_outputs_end_a_study_at_its_first_run(kind):
    with pytest.raises(calib.InputError, match="the limit is") as refusal:
        fit(lambda params: OUTPUTS[kind](), budget=100)

    assert "failed in all" not in str(refusal.value)


def test_a_later_output_that_is_too_large_costs_one_evaluation():
    calls = iter(range(100))
    result = fit(lambda p: OUTPUTS["range"]() if next(calls) == 5 else {"y": p["x"]}, budget=10)

    assert result.summary["failed"] == 1


def test_a_vectorised_model_is_judged_by_one_run(monkeypatch):
    monkeypatch.setattr(limits, "OUTPUT_VALUES", 4)
    model = calib.Function(lambda p: {"y": p["x"], "z": np.ones((len(p["x"]), 3))}, vectorized=True)

    assert fit(model, budget=50).summary["failed"] == 0


@pytest.mark.parametrize(
    ("limit", "printed"),
    [
        ("OUTPUT_BYTES", json.dumps({"y": 1, "note": "x" * 2000})),
        ("OUTPUT_CELLS", "y\n" + "1\n" * 2000),
        ("OUTPUT_VALUES", json.dumps({"y": 1, "z": [0] * 2000})),
        ("ROWS", '{"y": ' + "[" * 5000),
    ],
    ids=["bytes", "cells", "values", "depth"],
)
def test_a_commands_output(monkeypatch, limit, printed):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(calib.InputError, match="the limit is"):
        fit(calib.Command(["echo", printed]))


def test_a_command_that_prints_without_end_is_stopped(monkeypatch):
    monkeypatch.setattr(limits, "PRINTED_BYTES", 1000)
    program = "import time; print('x' * 2000, flush=True); time.sleep(60)"
    with pytest.raises(calib.InputError, match="1,000 bytes"):
        fit(calib.Command([sys.executable, "-c", program]), budget=1)


def test_an_array_of_objects_is_measured_before_it_is_converted():
    one = np.array(1.0, dtype=object)
    with pytest.raises(calib.InputError, match="too large"):
        fit(lambda params: {"y": 1, "z": np.broadcast_to(one, 10**10)})


def test_a_resident_program_that_announces_a_vast_reply():
    program = (
        "import os, struct; pipe = open(os.environ['CALIB_REPLIES'], 'wb', 0);"
        "pipe.write(struct.pack('<iiiI', 8, 0, 0, 3 * 10**9));"
        "open(os.environ['CALIB_REQUESTS'], 'rb').read()"
    )
    with pytest.raises(calib.InputError, match="the limit is"):
        fit(calib.Command([sys.executable, "-c", program], resident=True))


@pytest.mark.parametrize(
    "settings",
    [
        {"draws": 10**5, "repeats": 10**3},
        {"draws": 10**6, "scenarios": {f"s{n}": {} for n in range(11)}},
        {"draws": 10**7, "parameters": {"v": {"low": 0, "high": 1, "size": 20}}},
        {"draws": 1, "scenarios": dict.fromkeys(range(limits.SCENARIOS + 1))},
        {"thresholds": range(10**10)},
    ],
    ids=["repeats", "runs", "parameters", "scenarios", "thresholds"],
)
def test_predictions(settings):
    with pytest.raises(calib.InputError, match="the limit is"):
        calib.predict(fit(), **settings)
