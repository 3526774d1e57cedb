import importlib
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent
GUARD = ROOT / "tests" / "guard"

_descriptor, CONTACTS = tempfile.mkstemp(prefix="calib-contacts-")
os.close(_descriptor)
os.environ["CALIB_TEST_CONTACTS"] = CONTACTS
os.environ["PYTHONPATH"] = os.pathsep.join(map(str, (GUARD, ROOT)))
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling is most of the time that small networks take.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
runpy.run_path(str(GUARD / "sitecustomize.py"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_unconfigure():
    os.unlink(CONTACTS)


@pytest.fixture(autouse=True)
def no_contact_with_other_machines():
    yield
    contacts = Path(CONTACTS).read_text()
    Path(CONTACTS).write_text("")
    assert not contacts


def lacking(what):
    """Skip a test for want of something optional, but fail it in CI, which must have everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


@pytest.fixture(scope="session")
def reference():
    """Other people's data, which the project does not ship."""
    folder = ROOT.parent / "shared" / "reference"
    if not folder.is_dir():
        lacking(f"the reference data is absent from {folder}")
    return folder


@pytest.fixture(scope="session")
def rscript():
    if not shutil.which("Rscript"):
        lacking("R is not installed")


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing is most of a small study's time."""
    # A module that was first imported under the patch would keep it.
    importlib.import_module("calib.cli.stored")
    monkeypatch.setattr("calib.report.page.republish", lambda folder, name: None)


@pytest.fixture
def untrained(monkeypatch):
    """Networks that stay as they begin are compiled in a fraction of the time."""
    monkeypatch.setattr("calib.strategies.neural.networks._advance", lambda state, *_: state)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs the command line in this process, in an empty folder; gives its status and output."""
    from calib.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words):
        status = main([str(word) for word in words])
        printed = capfd.readouterr()
        return subprocess.CompletedProcess(words, status, printed.out, printed.err)

    return run


@pytest.fixture(scope="session")
def study():
    """Runs a shipped experiment from command-line words, and gives its Result.

    Without `out=` it writes and draws nothing, which makes it much quicker than `cli`.
    """
    from calib.cli.compose import parse_overrides
    from calib.cli.run import plan_from
    from calib.execution.workers import Unobserved
    from calib.study import lifecycle

    def run(*words):
        plan = plan_from(parse_overrides(["tracking=off", *map(str, words)]), None, None)
        return lifecycle.start(plan, plan.config.out, Unobserved())

    return run


@pytest.fixture(scope="session")
def failed_codes():
    """Gives the codes of the checks that a study's summary did not pass."""
    return lambda summary: {each["code"] for each in summary["checks"] if not each["passed"]}


@pytest.fixture
def search_of():
    """Opens the `Search` that a strategy would get from `calibrate`, for testing its parts."""
    from calib.config.planner import make_plan
    from calib.engine.backends.local import LocalBackend
    from calib.engine.evaluator import Evaluator, Limits
    from calib.engine.seeds import Seeds

    def open_search(model, parameters, targets, budget, parallel=1, **config):
        given = {"model": model, "parameters": parameters, "targets": targets, "tracking": False}
        problem = make_plan(given | {"strategy": {"name": "random"}} | config).main.problem()
        limits = Limits((budget,), parallel=parallel)
        return stack.enter_context(Evaluator(problem, LocalBackend(0), Seeds(0), limits))

    with ExitStack() as stack:
        yield open_search
