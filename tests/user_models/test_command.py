import sys

import numpy as np
import psutil
import pytest

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

READS = "import json, os, sys\ngiven = json.load(sys.stdin)\nx = given['parameters']['x']\n"


def run(folder, body, *arguments, parameters=None, targets=None, **settings):
    (folder / "my model.py").write_text(READS + body)
    command = calib.Command(
        [sys.executable, "-S", str(folder / "my model.py"), *arguments], **settings
    )
    parameters = {"x": (0, 1), **(parameters or {})}
    return calib.calibrate(
        command, parameters, targets or {"y": 0.5}, strategy="grid", budget=3, workers=0
    )


@pytest.mark.parametrize(
    "body",
    [
        "print(json.dumps({'y': x}, indent=2))",
        "print('starting'); print(json.dumps({'y': [x]}))",
        "print('noise'); json.dump({'y': x}, open('output.json', 'w'))",
        "print('y,z'); print(f'{x},1')",
        "text = f'Name;Value\\ny;{x}\\nz;1,5'.replace('.', ',')\n"
        "open('output.csv', 'w', encoding='utf-16').write(text)",
        'open("output.csv", "w").write(f\'"","y"\\n"1",{x}\\n\')',
    ],
)
def test_outputs_come_as_json_or_csv(tmp_path, body):
    result = run(tmp_path, body)

    assert result.best == {"x": 0.5} and result.summary["failed"] == 0


def test_the_seed_and_parameters_arrive_every_way_and_stay_text(tmp_path):
    hostile = f"; touch {tmp_path}/made $(echo a) `b`"
    body = (
        "import csv\n"
        "row = next(csv.DictReader(open('input.csv')))\n"
        f"assert sys.argv[1:] == [f'--x={{x}}', row['seed'], {hostile!r}], sys.argv\n"
        "assert os.environ['CALIB_SEED'] == row['seed'] == str(given['seed'])\n"
        "assert given['parameters']['n'] == 3 and row['n'] == '3'\n"
        "assert not os.path.exists('left') and open('data/a.txt').read() == 'kept'\n"
        "open('left', 'w'); open('data/a.txt', 'w').write('spoilt')\n"
        "print(json.dumps({'y': x, 'given': given['seed']}))"
    )
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "a.txt").write_text("kept")
    parameters = {"text": {"value": hostile}, "n": 3}
    ledger = run(
        tmp_path, body, "--x={x}", "{seed}", "{text}", parameters=parameters, files=["data"]
    ).evaluations

    assert ledger["error"].isna().all() and np.array_equal(ledger["given"], ledger["seed"])
    assert not (tmp_path / "made").exists() and (tmp_path / "data" / "a.txt").read_text() == "kept"


@pytest.mark.slow
def test_a_failure_or_hang_costs_one_evaluation_and_leaves_no_child(tmp_path):
    body = (
        "import subprocess\n"
        "child = subprocess.Popen(['sleep', '600'])\n"
        f"print(child.pid, file=open({str(tmp_path / 'children')!r}, 'a'), flush=True)\n"
        "if x == 0: sys.exit('no convergence')\n"
        "if x == 1: child.wait()\n"
        "print(json.dumps({'y': x}))"
    )
    errors = run(tmp_path, body, timeout=2).evaluations.set_index("x")["error"]

    assert "exit status 1. no convergence" in errors[0] and "Timed out" in errors[1]
    children = [int(pid) for pid in (tmp_path / "children").read_text().split()]
    alive = [each for each in psutil.process_iter() if each.pid in children]
    # The one success is run a second time, to check its seed.
    assert len(children) == 3 + 1 and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


@pytest.mark.parametrize(
    ("body", "message"), [("pass", "must write output.json"), ("print('{y')", "not valid JSON")]
)
def test_unusable_output_is_explained(tmp_path, body, message):
    with pytest.raises(calib.ModelError, match=message):
        run(tmp_path, body)


def test_a_missing_program_is_bad_input():
    with pytest.raises(calib.InputError, match="'no-such-program' is not an executable"):
        calib.calibrate(
            calib.Command("no-such-program --x {x}"), {"x": (0, 1)}, {"y": 0}, strategy="lhs"
        )


@pytest.mark.slow
@pytest.mark.usefixtures("rscript")
def test_the_r_example_simulates_the_same_model_as_the_python_one(study):
    ledger = study("experiment=example_r", "budget=8").evaluations

    share = ledger[["take"]].to_numpy() * np.exp(-ledger[["waning"]].to_numpy() * np.arange(1, 6))
    assert np.abs(ledger.filter(like="positive").to_numpy() - share).max() < 4 * 0.025


def test_files_left_by_a_trial_by_hand_are_not_used(tmp_path):
    (tmp_path / "input.csv").write_text("seed,x\n1,9")
    (tmp_path / "output.csv").write_text("y\n9")
    body = "print('name,value\\nnote,fine\\ny,' + open(sys.argv[1]).read().split(',')[-1])"
    ledger = run(tmp_path, body, "input.csv", "output.csv", files=["*.csv"]).evaluations

    assert ledger["y"].equals(ledger["x"]) and (tmp_path / "output.csv").read_text() == "y\n9"
