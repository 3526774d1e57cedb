"""`calib compare`, and the comparison that ends a sweep."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from pydantic import Field, PositiveInt

from calib.cli.compose import apply, parse_overrides
from calib.cli.loading import Origins
from calib.config.study import BackendSettings, Resources, StudyConfig
from calib.errors import CalibError, InputError, suggest, without_credentials
from calib.execution.folder import new_folder, require_unused
from calib.records import logged_at
from calib.report.comparison.contract import Comparison
from calib.report.comparison.runs import estimate_tables
from calib.report.terminal import console, print_table, shown
from calib.settings import InputPath, Settings, parse
from calib.study.comparison import REPEATS, compare_runs, find_runs, write_comparison
from calib.tracking.settings import Tracking
from calib.tracking.tracker import where_to_look


class _Options(Settings):
    """The keys that `calib compare` takes."""

    repeats: PositiveInt = REPEATS
    out: InputPath | None = None
    backend: BackendSettings = Field(default_factory=BackendSettings)
    resources: Resources | None = None
    tracking: Tracking = Field(default_factory=Tracking)


def compare(words: list[str]) -> None:
    """Compare the runs in the folders, or in the MLflow experiments, that the words name."""
    sources = [word for word in words if "=" not in word or Path(word).exists()]
    overrides = parse_overrides([word for word in words if word not in sources])
    sources += [each.text for each in overrides if each.key == "experiment"]
    overrides = [each for each in overrides if each.key != "experiment"]
    given = dict.fromkeys(_Options.model_fields)
    for override in overrides:
        if (key := override.key.partition(".")[0]) not in given:
            raise InputError(f"Unknown key {key!r}. {suggest(key, given)}")
    apply(given, overrides, Origins())
    options = parse(_Options, {key: value for key, value in given.items() if value is not None})
    if not sources:
        raise InputError("Name the output folders to compare, or MLflow experiments.")
    if options.out:
        require_unused(options.out)
    with tempfile.TemporaryDirectory(prefix="calib-") as scratch:
        if not (are_folders := any(Path(source).is_dir() for source in sources)):
            found = [
                _from_mlflow(options.tracking, each, Path(scratch))
                for each in dict.fromkeys(sources)
            ]
            folders = [folder for finished, _ in found for folder in finished]
            failures = [text for _, unfinished in found for text in unfinished]
        else:
            folders, failures = find_runs([Path(source) for source in sources])
        store = logged_at(folders[0]).get("uri") if folders and are_folders else None
        needs = {"resources": options.resources}
        comparison = compare_runs(folders, failures, options.repeats, options.backend, needs)
    experiment = comparison.entries[0].summary["experiment"]
    out = options.out or new_folder(experiment, "comparison")
    _present(comparison, out, options.tracking, store)


def compare_sweep(
    folders: Sequence[Path], failures: Sequence[str], out: Path, config: StudyConfig
) -> None:
    """Compare the runs of a sweep. If none is a fit, the sweep has still succeeded."""
    try:
        comparison = compare_runs(folders, failures, REPEATS, config.backend, is_sweep=True)
    except InputError as refusal:
        console().print(f"\nThere is no comparison. {refusal}")
    else:
        _present(comparison, out, config.tracking)


def _from_mlflow(tracking: Tracking, name: str, scratch: Path) -> tuple[list[Path], list[str]]:
    from calib.tracking.runs import fetch_runs
    from calib.tracking.store import MlflowException

    try:
        return fetch_runs(tracking.address(), name, scratch)
    except (MlflowException, OSError) as error:
        raise CalibError(f"Cannot read from MLflow at {tracking.address()}: {error}") from None


def _present(
    comparison: Comparison, out: Path, tracking: Tracking, store: str | None = None
) -> None:
    """Write a comparison's folder, print its tables, and log it to MLflow.

    It goes to the runs' own `store`, unless `tracking` names another.
    """
    write_comparison(comparison, out)
    terminal = console()
    terminal.print(f"\n{comparison.verdict}", style="bold")
    for table in (comparison.table, *estimate_tables(comparison.estimates, brief=True)):
        terminal.print(f"\n{table.title}:" if table.title else "")
        print_table(table)
    terminal.print()
    for text in comparison.cautions:
        terminal.print(f"Warning: {text}", style="yellow")
    if tracking.enabled:
        from calib.tracking.runs import log_comparison

        experiment, uri = comparison.entries[0].summary["experiment"], tracking.address(store)
        try:
            run = log_comparison(uri, experiment, out, comparison.metrics, comparison.judged_runs)
            terminal.print(f"MLflow: run {run}; {where_to_look(out)}")
        except Exception as error:
            terminal.print(without_credentials(f"Logging the comparison to MLflow failed: {error}"))
    terminal.print(f"Comparison: {shown(out / 'comparison.html')}")
