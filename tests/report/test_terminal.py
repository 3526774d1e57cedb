"""What a study prints last."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import calib
from calib.report.page import stored

pytestmark = pytest.mark.usefixtures("undrawn")


def write_study(name="a", **changes):
    Path("m.py").write_text("def f(p):\n    return {'y': sum(p.values())}\n")
    study = {
        "model": {"function": "m.py:f", "noisy": False},
        "parameters": {name: [0, 1]},
        "targets": {"y": {"value": 0.5, "se": 0.02, "likelihood": "normal"}},
        "backend": {"workers": 0},
        "tracking": "off",
    }
    Path("study.yaml").write_text(json.dumps(study | changes, ensure_ascii=False), "utf-8")


def last_lines(done):
    assert done.returncode == 0, done.stderr
    return done.stdout.strip().rpartition("\n\n")[2].splitlines()


@pytest.mark.parametrize(
    ("words", "warnings", "step"),
    [
        ("strategy=bayes budget=400", 0, "predict out"),
        ("strategy=bayes budget=30", 1, "resume out budget=290"),
        ("strategy=smc budget=1000 strategy.epsilon=8", 1, "strategy=bayes"),
        ("strategy=lhs budget=50 targets.y.value=9", 1, "units"),
        ("strategy=lhs budget=50", 0, "posterior, use strategy=auto"),
    ],
)
def test_it_ends_with_verdict_estimates_warnings_step_and_report(cli, words, warnings, step):
    write_study()
    done = cli("--config", "study.yaml", "out=out", *words.split())
    verdict, _, estimate, *rest = last_lines(done)
    summary = calib.load("out").summary
    expected = summary["metrics"].get("posterior_mean/a", summary["best"]["a"])
    sentences = re.split(r"(?<=\.)\s+|^\w+: ", done.stdout, flags=re.MULTILINE)

    assert ("did not converge" not in verdict) == summary["converged"]
    assert float(estimate.split()[1]) == pytest.approx(expected, rel=1e-3)
    assert [line.split(":")[0] for line in rest] == [*["Warning"] * warnings, "Next", "Report"]
    assert step in rest[-2] and max(Counter(filter(None, sentences)).values()) == 1


def test_many_parameters_do_not_make_it_long(cli):
    write_study(parameters={f"p{n}": [0, 0.02] for n in range(50)})
    lines = last_lines(cli("--config", "study.yaml", "out=out", "strategy=lhs", "budget=20"))

    assert len(lines) <= 12 and any("45 more" in line for line in lines)


@pytest.mark.parametrize(
    ("singles", "elements"), [("ab", ["v[0]", "v[1]", "v[2]"]), ("abcdefg", [])]
)
def test_a_vector_does_not_hide_the_single_parameters(cli, singles, elements):
    write_study(
        parameters={"v": {"low": 0, "high": 1, "size": 20}} | dict.fromkeys(singles, (0, 1))
    )
    Path("m.py").write_text("def f(p):\n    return {'y': p['v'].mean()}\n")
    lines = last_lines(cli("--config", "study.yaml", "out=out", "strategy=lhs", "budget=20"))

    assert [e.split()[0] for e in lines if e.startswith("  ")] == [*singles, *elements, "and"]


def test_estimates_keep_the_digits_and_the_choices_that_tell_them_apart(cli):
    targets = {"y": {"value": 2020.5, "se": 0.02}}
    write_study(parameters={"year": [2020, 2021], "m/s": ["n/a", "yes"]}, targets=targets)
    Path("m.py").write_text("def f(p):\n    return {'y': p['year'] + (p['m/s'] == 'yes')}\n")
    lines = last_lines(cli("--config", "study.yaml", "out=out", "strategy=bayes", "budget=400"))
    figures = [float(each) for each in re.findall(r"\d+\.?\d*", lines[2])]

    assert figures == pytest.approx([2020.5, 2020.467, 2020.533], abs=0.012)
    assert lines[3].split() == ["m/s", "n/a", "(100%)"]


def test_the_next_step_of_a_copy_names_the_copy(cli, tmp_path):
    write_study()
    cli("--config", "study.yaml", "out=first run", "strategy=bayes", "budget=30")
    shutil.copytree("first run", "second")
    shutil.copytree("first run", "third one")

    assert f"resume {tmp_path / 'second'} " in str(calib.load("second"))
    assert f"resume '{tmp_path / 'third one'}' " in stored(tmp_path / "third one").next_step

    with pytest.warns(UserWarning, match="did not converge"):
        shutil.move(calib.resume("second", budget=40, workers=0).out, "moved")

    assert f"resume {tmp_path / 'moved'} " in str(calib.load("moved"))


def test_a_prediction_says_that_it_read_the_stored_config(cli):
    write_study(predict={"draws": 5, "scenarios": {"usual": {}, "less": {"a": "b / 2"}}})
    cli("--config", "study.yaml", "out=out", "strategy=lhs", "budget=20")
    write_study(predict={"draws": 5, "scenarios": {"usual": {}, "less": {"a": 0}}})
    stale, corrected = cli("predict", "out"), cli("predict", "out", "--config", "study.yaml")

    assert stale.returncode == 2 and "out/config.yaml" in stale.stderr
    assert "--config" in stale.stderr
    assert corrected.returncode == 0 and "stored" not in corrected.stderr


@pytest.mark.slow
def test_a_console_that_lacks_a_name_s_letters_gets_escapes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study("λ", strategy="lhs", budget=5, report=False)
    command = [sys.executable, "-m", "calib", "-m", "--config", "study.yaml", "seed=1,2"]
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, text=True, env=narrow, check=False)

    assert done.returncode == 0 and r"\u03bb" in done.stdout, done.stderr
