"""The shipped recipes, against stand-ins for Slurm's and Ray's commands. No Ray is started."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

import calib
from calib.locations import SHIPPED

SCRIPT = SHIPPED / "cluster" / "slurm.sbatch"
MANIFESTS = {
    each["kind"]: each for each in yaml.safe_load_all(SCRIPT.with_name("rayjob.yaml").read_text())
}
DIRECTIVES = dict(re.findall(r"^#SBATCH --([\w-]+)=?(.*)", SCRIPT.read_text(), re.MULTILINE))
TIME_IS_SHORT = signal.Signals["SIG" + re.fullmatch(r"B:(\w+)@\d+", DIRECTIVES["signal"])[1]]

RECORDING = '#!/bin/bash\n(IFS="|"; echo "${0##*/}|$*" >>"$HOME/calls")\n'
FAKE_CALIB = """
mkdir -p "a run"; touch "a run/study.json"
trap 'sleep 0.1; touch saved; exit "${WHEN_STOPPED:-130}"' TERM
[ -z "${STATUS:-}" ] || exit "$STATUS"
touch running
while :; do sleep 0.01; done
"""
REAL_CALIB = f'exec {shlex.quote(sys.executable)} "${{@:1:$#-2}}" backend.workers=0\n'
"""Runs calib without the last two words, which name the Ray that the stand-in did not start."""


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Starts a script as Slurm would, with commands that only record their arguments."""
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    jobs = []

    def start(*words, python=FAKE_CALIB, script=SCRIPT, **variables):
        bodies = {"ray": "env >ray.env", "srun": "", "python": python}
        bodies["scontrol"] = "[ ! -e saved ] || touch requeued_after_saving"
        for name, body in bodies.items():
            Path("bin", name).write_text(RECORDING + body)
            Path("bin", name).chmod(0o755)
        slurm = {"SLURM_JOB_ID": "77", "SLURM_JOB_NUM_NODES": "3", "SLURMD_NODENAME": "n01"}
        own = {"HOME": str(tmp_path), "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
        environment = os.environ | slurm | own | variables
        command = ["bash", script, *(words or ("a run", "experiment=mine"))]
        jobs.append(subprocess.Popen(command, env=environment, start_new_session=True))
        return jobs[-1]

    yield start
    for job in jobs:
        if job.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            job.wait()


def calls(command):
    lines = (line.split("|") for line in Path("calls").read_text().splitlines())
    return [words[1:] for words in lines if words[0] == command]


def wait_for(pattern):
    deadline = time.monotonic() + 60
    while not any(Path().glob(pattern)):
        assert time.monotonic() < deadline, pattern
        time.sleep(0.01)


def signalled(job, number, once="running"):
    wait_for(once)
    job.send_signal(number)
    return job.wait(60)


def test_init_writes_both_recipes(cli):
    assert cli("init", "here", "--example", "cluster").returncode == 0
    assert {each.name for each in Path("here").iterdir()} == {"slurm.sbatch", "rayjob.yaml"}


def test_slurm_reads_every_directive_and_gives_whole_nodes():
    commands = re.search(r"^[^#\n]", SCRIPT.read_text(), re.MULTILINE).start()

    assert SCRIPT.read_text().rindex("#SBATCH") < commands
    assert {"requeue", "exclusive"} <= DIRECTIVES.keys() and DIRECTIVES["mem"] == "0"


def test_the_time_limit_requeues_after_saving_and_the_next_job_resumes(submit):
    assert signalled(submit(), TIME_IS_SHORT) == 0
    assert submit(STATUS="0", SLURM_RESTART_COUNT="1").wait(60) == 0

    assert calls("scontrol") == [["requeue", "77"]] and Path("requeued_after_saving").exists()
    assert [words[2:4] for words in calls("python")] == [
        ["experiment=mine", "out=a run"],
        ["resume", "a run"],
    ]
    assert "--exclude=n01" in calls("srun")[0] and "--address=n01:6379" in calls("srun")[0]
    assert "--nodes=2" in calls("srun")[0]


@pytest.mark.parametrize(
    ("number", "variables", "status"),
    [
        (signal.SIGTERM, {}, 130),
        (TIME_IS_SHORT, {"SLURM_RESTART_COUNT": "20"}, 130),
        (TIME_IS_SHORT, {"WHEN_STOPPED": "0"}, 0),
        (TIME_IS_SHORT, {"WHEN_STOPPED": "1"}, 1),
    ],
    ids=["cancelled", "requeued too often", "finished just in time", "failed at the end"],
)
def test_no_other_stop_requeues(submit, number, variables, status):
    assert signalled(submit(**variables), number) == status
    assert Path("saved").exists() and not calls("scontrol")


@pytest.mark.parametrize("status", [0, 1, 2])
def test_a_study_that_ends_gives_the_job_its_status(submit, status):
    assert submit(STATUS=str(status), SLURM_JOB_NUM_NODES="1").wait(60) == status
    assert not calls("scontrol") and not calls("srun")


def test_ray_gets_a_secret_and_reports_to_nobody(submit):
    submit(STATUS="0").wait(60)
    given = dict(re.findall(r"^(RAY_\w+)=(.*)", Path("ray.env").read_text(), re.MULTILINE))

    assert len(given["RAY_AUTH_TOKEN"]) == 64 and given["RAY_AUTH_MODE"] == "token"
    assert (given["RAY_USAGE_STATS_ENABLED"], given["RAY_USAGE_STATS_REPORT_URL"]) == ("0", "off")
    assert yaml.safe_load(Path("ray_bootstrap_config.yaml").read_text())["provider"]


@pytest.mark.slow
def test_a_real_study_that_is_requeued_repeats_no_stored_run(submit):
    Path("m.py").write_text(
        "import os, time\n"
        "def f(p):\n"
        "    time.sleep(0 if 'SLURM_RESTART_COUNT' in os.environ else 0.05)\n"
        "    with open('runs', 'a') as file:\n"
        "        file.write('x')\n"
        "    return {'y': p['a']}\n"
    )
    study = {"model": "m.py:f", "parameters": {"a": [0, 1]}, "targets": {"y": 0.5}, "report": False}
    Path("study.yaml").write_text(json.dumps(study))
    words = ["out", "--config", "study.yaml", "strategy=lhs", "budget=2000", "tracking=off"]

    first = submit(*words, python=REAL_CALIB)
    assert signalled(first, TIME_IS_SHORT, once="out/evaluations/part-*") == 0
    assert json.loads(Path("out/study.json").read_text())["status"] == "interrupted"
    assert submit(*words, python=REAL_CALIB, SLURM_RESTART_COUNT="1").wait(120) == 0
    assert calib.load("out").summary["evaluations"] == 2000 and len(calls("scontrol")) == 1
    assert len(Path("runs").read_text()) < 2020


def test_the_ray_job_is_retried_and_its_parts_refer_to_each_other():
    job, recipe = MANIFESTS["RayJob"]["spec"], MANIFESTS["ConfigMap"]
    pod = job["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    volumes = {each["name"]: each for each in pod["volumes"]}
    mounts = {
        each["mountPath"]: volumes[each["name"]] for each in pod["containers"][0]["volumeMounts"]
    }
    script, out = map(Path, job["entrypoint"].split()[1:3])
    claim = mounts[f"/{out.parts[1]}"]["persistentVolumeClaim"]["claimName"]

    assert job["backoffLimit"] > 0 and re.fullmatch(r"[\w /.=:-]+", job["entrypoint"])
    assert mounts[str(script.parent)]["configMap"]["name"] == recipe["metadata"]["name"]
    assert script.name in recipe["data"]
    assert claim == MANIFESTS["PersistentVolumeClaim"]["metadata"]["name"]


def test_the_ray_job_starts_and_then_resumes_with_words_that_calib_takes(submit, cli, tmp_path):
    Path("run.sh").write_text(MANIFESTS["ConfigMap"]["data"]["run.sh"])
    study = MANIFESTS["RayJob"]["spec"]["entrypoint"].split()[3:]
    for status in (1, 0):
        job = submit("a run", *study, script="run.sh", PROJECT=str(tmp_path), STATUS=str(status))
        assert job.wait(60) == status
    first, second = (words[2:] for words in calls("python"))
    cli("init", ".")

    assert yaml.safe_load(cli(*first, "--cfg").stdout)["backend"]["name"] == "ray"
    assert second == ["resume", "a run", "backend=ray"]
