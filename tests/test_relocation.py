"""A project that is copied or moved uses its own files, and a folder moved alone its old ones."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib.records import logged_at, read_relocated_config, write_link
from calib.relocation import Relocation

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

FILES = {
    "code/herd.py": "from herd_size import SIZE\ndef run(p):\n    return {'ill': SIZE * p['risk']}",
    "code/herd_size.py": "SIZE = 200",
    "data/targets.csv": "name,value,se\nill,50,4",
    "data/priors.csv": "name,low,high\nrisk,0,1",
}
STUDY = {
    "model": {"function": "code/herd.py:run", "noisy": False},
    "parameters": "data/priors.csv",
    "targets": "data/targets.csv",
    "strategy": "lhs",
    "budget": 40,
    "backend": {"workers": 0},
    "tracking": "off",
    "predict": {"draws": 5},
}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.fixture
def begin(cli, tmp_path, monkeypatch):
    """Runs a study into original/runs/a, from another folder."""
    for name in [each for each in sys.modules if each.startswith("herd")]:
        monkeypatch.delitem(sys.modules, name)

    def run(*words, files=None, **changes):
        root = tmp_path / "original"
        write(root, FILES | (files or {}) | {"study.yaml": json.dumps(STUDY | changes)})
        done = cli("--config", root / "study.yaml", f"out={root}/runs/a", *words)
        assert done.returncode == 0, done.stderr
        return root

    return run


def animals(out):
    """The size of the herd that a prediction from this folder runs with."""
    draws = calib.predict(out).draws
    return round((draws["ill"] / draws["risk"]).mean())


def test_only_the_folder_s_own_place_is_stored_whole(begin, cli):
    root = begin(tracking={"name": "off", "uri": "sqlite:///store.db"})
    words = ["--config", root / "study.yaml", f"reuse={root}/runs/a", f"out={root}/runs/b"]
    assert cli(*words).returncode == cli("predict", root / "runs/b").returncode == 0
    names = ("config.yaml", "study.json", "prediction.json", "reused.json")
    counts = {
        name: sum(file.read_text().count(str(root)) for file in root.rglob(name)) for name in names
    }

    assert counts == {"config.yaml": 0, "study.json": 2, "prediction.json": 1, "reused.json": 0}
    stored = yaml.safe_load((root / "runs/b/config.yaml").read_text())
    assert (stored["targets"], stored["reuse"]) == ("../../data/targets.csv", ["../a"])


@pytest.mark.parametrize("place", ["copy", "much/further down/copy"])
def test_a_copy_uses_its_own_files_and_modules(begin, cli, tmp_path, place):
    root = begin()
    copy = shutil.copytree(root, tmp_path / place)
    write(root, {"data/targets.csv": "name,value,se\nill,99,4"})
    assert cli("resume", copy / "runs/a", "budget=50").returncode == 0
    assert cli("--config", copy / "runs/a/config.yaml", "out=again").returncode == 0
    assert calib.load("again").fit["observed"].tolist() == [50]

    write(copy, {"code/herd_size.py": "SIZE = 3000"})
    assert (animals(copy / "runs/a"), animals(root / "runs/a")) == (3000, 200)
    with pytest.raises(calib.InputError, match=r"herd_size\.py"):
        calib.resume(copy / "runs/a", budget=60)


def test_a_copy_imports_its_own_package(begin, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "original")
    source = "def run(p):\n    return {'ill': 200 * p['risk']}"
    root = begin(files={"herds/__init__.py": "", "herds/ill.py": source}, model="herds.ill:run")
    copy = shutil.copytree(root, tmp_path / "copy", ignore=shutil.ignore_patterns("*.pyc"))
    write(copy, {"herds/ill.py": source.replace("200", "3000")})

    assert animals(copy / "runs/a") == 3000


def test_a_copy_runs_its_own_command(begin, tmp_path):
    script = "printf 'ill\\n%s\\n' $(cat size) > output.csv"
    model = {"command": "sh herd.sh", "files": ["size"], "noisy": False}
    root = begin(files={"herd.sh": script, "size": "50"}, model=model, budget=2)
    shutil.copytree(root / "runs/a", tmp_path / "alone")
    copy = shutil.copytree(root, tmp_path / "copy")
    write(copy, {"size": "70"})

    means = [calib.predict(out, draws=1).summary["mean"][0] for out in (copy / "runs/a", "alone")]
    assert means == [70, 50]


@pytest.mark.parametrize(("place", "is_told"), [("archive/2/a", True), ("original/best", False)])
def test_a_folder_that_moves_alone_finds_the_files_that_it_left(
    begin, cli, tmp_path, place, is_told
):
    root = begin()
    cli("predict", root / "runs/a")
    (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
    moved = (root / "runs/a").rename(tmp_path / place)
    done = cli("resume", moved)

    assert done.returncode == 0 and (str(root / "code/herd.py") in done.stderr) == is_told
    assert cli("resume", moved / "prediction").returncode == 0 and animals(moved) == 200


def test_a_folder_that_moved_within_its_project_follows_that(begin, tmp_path):
    root = begin()
    (root / "runs/a").rename(root / "best")
    copy = shutil.copytree(root, tmp_path / "copy")
    write(copy, {"code/herd_size.py": "SIZE = 3000"})

    assert animals(copy / "best") == 3000


def test_a_prediction_that_moves_alone_finds_its_study(begin, cli, tmp_path):
    root = begin()
    cli("predict", root / "runs/a")
    before = calib.load(root / "runs/a/prediction").summary
    (root / "runs/a/prediction").rename(tmp_path / "kept")

    pd.testing.assert_frame_equal(calib.resume("kept").summary, before)


def test_earlier_studies_and_tables_of_priors_move_too(begin, cli, tmp_path):
    root = begin(strategy="bayes", budget=400)
    write(root, {"data/wider.csv": "name,low,high\nrisk,0,2"})
    stages = [{"name": "one", "from": "runs/a", "strategy": "lhs"}, {"name": "two", "main": True}]
    studies = {
        "prior": {"parameters": {"risk": {"from": "runs/a"}}},
        "staged": {"stages": stages},
        "reusing": {"reuse": "runs/a", "parameters": "data/wider.csv", "strategy": "bayes"},
    }
    for name, changes in studies.items():
        write(root, {"later.yaml": json.dumps(STUDY | changes)})
        assert cli("--config", root / "later.yaml", f"out={root}/runs/{name}").returncode == 0
    weighted = calib.load(root / "runs" / "reusing").summary["metrics"]["reused_with_weights"]
    moved = root.rename(tmp_path / "elsewhere")

    for name in studies:
        metrics = calib.resume(moved / "runs" / name, budget=60).summary["metrics"]
        assert "diverged_at" not in metrics
    # The runs of local climbs have no density, and so no weight.
    assert metrics["reused"] == 400 and metrics["reused_with_weights"] == weighted > 300


@pytest.mark.parametrize("release", ["format_1/finished", "release_2/bayes"])
def test_a_copy_of_an_earlier_release_s_project_leaves_the_original_alone(tmp_path, release):
    project, name = release.split("/")
    root = shutil.copytree(Path(__file__).parent / "fixtures" / project, tmp_path / "original")
    written_in = Path(json.loads((root / name / "study.json").read_text())["folder"]).parent
    for file in (root / name / "study.json", root / name / "config.yaml"):
        file.write_text(file.read_text().replace(str(written_in), str(root)))
    copy = shutil.copytree(root, tmp_path / "copy")
    shutil.copytree(root / name, tmp_path / "alone")

    for folder, home in ((copy / name, copy), (tmp_path / "alone", root)):
        assert read_relocated_config(folder)["model"]["function"].startswith(f"{home}/model.py:")


@pytest.mark.parametrize("with_store", [True, False])
def test_a_copy_is_linked_to_a_store_of_its_own(begin, cli, tmp_path, with_store):
    root = begin()
    write(root, {"mlruns/mlflow.db": ""})
    ids = {"run": "1", "experiment": "2"}
    write_link(root / "runs/a", {"uri": f"sqlite:///{root}/mlruns/mlflow.db", **ids})
    ignored = shutil.ignore_patterns("none" if with_store else "mlruns")
    copy = shutil.copytree(root, tmp_path / "copy", ignore=ignored)
    shutil.copytree(root / "runs/a", tmp_path / "copied alone")

    assert logged_at(copy / "runs/a")["uri"] == f"sqlite:///{copy}/mlruns/mlflow.db"
    assert logged_at(tmp_path / "copied alone") == ids
    assert cli("report", tmp_path / "copied alone", "tracking=off").returncode == 0
    moved = (root / "runs/a").rename(tmp_path / "moved alone")
    assert logged_at(moved)["uri"] == f"sqlite:///{root}/mlruns/mlflow.db"


HERE = Path(__file__).resolve()
TEXTS = st.sampled_from(["/", "..", "../x.csv", str(HERE), str(HERE.parent), "a:b", ""]) | st.text(
    "./a:\0 "
)


@settings(max_examples=30)
@given(TEXTS)
def test_a_user_s_text_is_never_taken_for_a_path(text):
    place = Relocation(HERE.parent / "out", HERE.parent / "out")
    config = {
        "about": text,
        "model": {"function": f"{HERE}:run", "command": [text], "files": [text]},
        "parameters": {"a": {"value": text}, "b": {"choices": [text]}, "from": str(HERE)},
        "targets": [str(HERE), {"y": {"source": text}}],
        "predict": {"scenarios": {"model": {"a": text, "model": {"folder": str(HERE.parent)}}}},
    }
    stored = place.relative(config)

    assert place.absolute(stored) == config
    assert stored["parameters"] == config["parameters"] | {"from": f"../{HERE.name}"}
    assert stored["predict"]["scenarios"]["model"] == {"a": text, "model": {"folder": ".."}}
