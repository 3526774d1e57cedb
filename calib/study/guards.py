"""Refuses a resume that would fail or mix two models, before it changes anything."""

from pathlib import Path

from calib.config.plan import Plan
from calib.engine.ledger import tables_in, verify
from calib.engine.recheck import changed_output
from calib.engine.rows import Layout
from calib.engine.work import Backend
from calib.errors import InputError
from calib.files import read_json
from calib.problem.model import UserModel, is_external
from calib.study.folder import ledgers_in
from calib.study.jobs import job_of
from calib.study.reuse import INSIST


def require_resumable(out: Path, plan: Plan, backend: Backend, finished: bool) -> None:
    for folder in ledgers_in(out):
        verify(folder)
    if finished and not any(read_json(each).get("out_of_time") for each in out.glob("stage.json")):
        return
    group = plan.groups[0]
    stage = group.stages[0]
    folder = out / (f"{stage.name}_1" if group.repeat > 1 else stage.name)
    # A shipped model reads only files whose hashes are known.
    if (
        plan.config.trust_model
        or not isinstance(stage.model, UserModel)
        or is_external(stage.model)
    ):
        return
    problem = stage.problem({}, {})
    parts = tables_in(folder / "evaluations")
    stored = (rows for table in parts for rows in Layout.of(problem).rows(table))
    job = job_of(problem, plan.config.resources)
    if change := changed_output(problem, stored, backend, job):
        raise InputError(
            f"The model or its data has changed since the study in {out} began: at a stored "
            f"evaluation's parameters and seed, {change}. Results from before and after would not "
            f"agree, so nothing was done. Undo the change, or start a new study. {INSIST}"
        )
