"""What a worker does about slow calls, long errors, shared files and large packages."""

import os
import pickle
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import calib
from calib.config.targets.declarations import load_targets
from calib.engine.backends import calls, ray_backend, shared_files
from calib.engine.backends.contract import Job
from calib.engine.backends.local import LocalBackend
from calib.priors.parameters import Parameter
from calib.problem.model import Batch


def job_of(function):
    model = calib.Function(function).load(0).model
    return Job(model, (Parameter("x"),), load_targets([{"y": 1.0}], None).targets)


def run_chunk(function, count, workers=0):
    with closing(LocalBackend(workers).open(job_of(function))) as opened:
        return opened.submit(Batch.of([{"x": 0.0}] * count), brief=False).result()


def test_a_chunk_that_outlasts_its_time_gives_back_what_it_has(monkeypatch):
    monkeypatch.setattr(calls, "_CHUNK_SECONDS", -1)

    assert len(run_chunk(lambda params: {"y": 0}, 5).values) == 1


def test_a_long_error_is_cut_short():
    def model(params):
        raise ValueError("x" * 100_000)

    assert len(run_chunk(model, 1).errors[0]) == 1000


def test_a_worker_that_dies_once_while_it_loads_is_started_again(tmp_path):
    class DiesOnce:
        def __call__(self, params):
            return {"y": 7}

        def __getstate__(self):
            return os.getpid()

        def __setstate__(self, driver):
            if os.getpid() != driver and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)

    assert run_chunk(DiesOnce(), 1, workers=1).values.tolist() == [[7]]
    assert (tmp_path / "died").exists()


@pytest.fixture
def rewritten(tmp_path, monkeypatch):
    """Gives the names of the files that a watch reports after each of four calls."""
    for name in ("work", "temporary", "elsewhere"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    # Some file systems keep times only to the nearest second or two.
    monkeypatch.setattr(shared_files, "_TICK_NANOSECONDS", 3 * 10**9)
    # An audit hook cannot be removed, so the test passes on the events itself.
    hooks = []
    monkeypatch.setattr(sys, "addaudithook", hooks.append)

    def watch_calls(name, flags=None, grows=False):
        """`flags` are those with which Python opens the file, or None if another program does."""
        path, watch, reports = Path(name), shared_files.FileWatch(), []
        path.write_text("x")
        for call in range(4):
            os.utime(path, ns=(0, 0))
            watch.begin()
            if flags is not None:
                hooks[-1]("open", (name, None, flags))
            if flags != os.O_RDONLY:
                path.write_text("x" * (call + 2) if grows else "x")
                os.utime(path, ns=(time.time_ns(),) * 2)
            reports.append([Path(each).name for each in watch.end()])
        return reports

    return watch_calls


@pytest.mark.parametrize(
    ("name", "flags"),
    [("a.txt", None), ("../elsewhere/a.txt", os.O_TRUNC), ("../elsewhere/a.txt", os.O_RDWR)],
)
def test_a_file_is_reported_once_two_of_the_first_three_calls_rewrite_it(rewritten, name, flags):
    assert rewritten(name, flags) == [[], ["a.txt"], ["a.txt"], []]


@pytest.mark.parametrize(
    "how",
    [
        {"name": "log.txt", "grows": True},
        {"name": "log.txt", "flags": os.O_APPEND, "grows": True},
        {"name": "run4711.txt"},
        {"name": "../temporary/a.txt", "flags": os.O_TRUNC},
        {"name": "data.csv", "flags": os.O_RDONLY},
    ],
    ids=["another program's log", "Python's log", "numbered", "temporary", "only read"],
)
def test_a_file_that_is_safe_to_share_is_not_reported(rewritten, how):
    assert not any(rewritten(**how))


def test_the_largest_files_of_a_package_are_linked_and_not_sent(tmp_path, monkeypatch):
    (tmp_path / "package").mkdir()
    for name, size in {"model.py": 1, "a_large.bin": 99, "small.csv": 10}.items():
        (tmp_path / "package" / name).write_text("#" * size)
    monkeypatch.setattr(ray_backend, "_MOST_PACKAGE_BYTES", 100)
    modules = {"package/model.py": tmp_path / "package" / "model.py"}
    job = replace(job_of(lambda params: 0), model="a kernel", modules=modules)
    packed = ray_backend.PackedJob.of(job, {}, in_place=False)
    contents = ray_backend._Contents(*pickle.loads(packed.content)[1:])

    assert set(contents.files) == {"package/model.py", "package/small.csv"}
    assert list(contents.links) == ["package/a_large.bin"]
