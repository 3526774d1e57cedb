"""A study's verdict: its checks, and the words and the next step that follow from them.

The checks are those of the main stage, then one on the other stages, and one on each group that
repeats. The study has converged if all of them passed. Everything here goes by a check's `code`
and `more_runs_help`, and never by its wording.
"""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calib.errors import listed
from calib.problem.checks import Check, explain, failed
from calib.problem.findings import Section, Table
from calib.study.far_targets import FAR_TARGETS
from calib.study.stages import Runner

_NEARLY_SPENT = 0.9
"""A search that used this share of its budget was probably stopped by it, between two batches."""
_LEAST_ADVISED_BUDGET = 100


@dataclass(frozen=True)
class Verdict:
    """Whether a finished study can be relied on."""

    runner: Runner
    """The study, after `far_targets` has checked its stages."""

    @property
    def checks(self) -> list[Check]:
        """Every check of the study."""
        return [*self.runner.main_rounds[-1].outcome.checks, *self._checks_across_stages()]

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return not failed(self.checks)

    @property
    def reason(self) -> str:
        """Why the main stage ended, with the message and the remedy of each failed check."""
        return explain(self.runner.main_rounds[-1].outcome.reason, self._checks_across_stages())

    def in_words(self, warnings: int) -> str:
        """Say whether to rely on the result. `warnings` counts those that the study gave."""
        if self.runner.plan.main.strategy.advises:
            caveat = "" if self.converged else " It had too few simulations for a full answer."
            return f"This study is a diagnostic, and fits nothing.{caveat}"
        subject = "posterior" if self._has_posterior else "fit"
        if self._far_check:
            return f"Do not rely on this {subject} yet. The model is far from some targets."
        if not self.converged:
            return f"Do not rely on this {subject} yet. It did not converge."
        if not warnings:
            return f"The {subject} passed its checks.{self._on_noise}"
        noun = "warnings" if warnings > 1 else "warning"
        return f"The {subject} passed its checks, but read the {noun} below.{self._on_noise}"

    def next_step(self, proposed: str, out: Path | None, warnings: int) -> str:
        """Say what to do next.

        Args:
            proposed: Any step that the model or the strategy gives for a study that converged.
            out: The output folder, if a command can name it.
            warnings: How many warnings the study gave.
        """
        if self.converged and proposed:
            return proposed
        if self.runner.plan.main.strategy.advises:
            return "Run the calibration itself, with this advice."
        if far := self._far_check:
            return far.remedy
        if not self.converged:
            return self._step_towards_convergence(out)
        first = f"Settle the warning{'s' if warnings > 1 else ''}" if warnings else ""
        if not self._has_posterior:
            step = "use strategy=auto"
            if self.runner.main_rounds[-1].problem.likelihood.lacking:
                step = f"give the targets errors or a likelihood, and {step}"
            step = f"One best set has no uncertainty. For a posterior, {step}."
            return f"{first} first. {step}" if first else step
        step = f"{first or 'Look at the posterior predictive check'}, and then run your scenarios"
        if out is None:
            return f"{step}, with calib.predict."
        return f"{step}: python -m calib predict {shlex.quote(str(out))}"

    def section(self) -> Section:
        """The report's table of every stage's checks."""
        rows = [
            (result.name, check)
            for result in self.runner.last_rounds
            for check in result.outcome.checks
        ]
        rows += [("", check) for check in self.runner.group_checks]
        columns: dict[str, list[Any]] = {
            "Stage": [stage for stage, _ in rows],
            "Check": [check.code for _, check in rows],
            "Passed": [check.passed for _, check in rows],
            "Value": [check.value for _, check in rows],
            "Limit": [check.limit for _, check in rows],
            "Finding": [check.message for _, check in rows],
            "Remedy": ["" if check.passed else check.remedy for _, check in rows],
        }
        filled = {
            heading: cells
            for heading, cells in columns.items()
            if any(cell not in (None, "") for cell in cells)
        }
        text = "The study has converged if every one of these checks passed."
        return Section("Checks", [text, Table("What the result was held to", filled)])

    def _checks_across_stages(self) -> list[Check]:
        runner = self.runner
        others = [result for result in runner.last_rounds if not runner.ran[result].main]
        if not others:
            return runner.group_checks
        failing = [result.name for result in others if not result.outcome.converged]
        message = "Every other stage converged."
        if failing:
            message = f"Not converged: stage {listed(failing)}."
        check = Check("other_stages", not failing, message, value=len(failing), limit=0)
        return [check, *runner.group_checks]

    @property
    def _on_noise(self) -> str:
        """A sentence on the meaning of the model's noise, if that matters and was assumed."""
        main = self.runner.main_rounds[-1]
        metrics = main.outcome.findings.metrics
        if not metrics.get("noise_assumed"):
            return ""
        return (
            f" It assumes noise={main.outcome.noise}, and the other meaning would change its width "
            f"by a factor of about {metrics['noise_widening']:.1f}."
        )

    @property
    def _has_posterior(self) -> bool:
        return self.runner.main_rounds[-1].outcome.posterior is not None

    @property
    def _far_check(self) -> Check | None:
        """The first failed check of how far a stage is from its targets."""
        checks = (check for result in self.runner.last_rounds for check in result.outcome.checks)
        return next((check for check in failed(checks) if check.code == FAR_TARGETS), None)

    def _step_towards_convergence(self, out: Path | None) -> str:
        """Choose one step from the failed checks. More runs are advised only if they may do."""
        runner = self.runner
        failures = failed(runner.main_rounds[-1].outcome.checks)
        for result in runner.last_rounds:
            if not (runner.ran[result].main or result.outcome.converged):
                # The main stage builds on this one, and the study's budget does not reach it.
                remedy = _first_remedy(result.outcome.checks) or "Give it more runs or more time."
                return f"Mend stage {runner.ran[result].name} first. {remedy}"
        if better := next(filter(None, (check.better_strategy for check in failures)), ""):
            return f"Run it again with strategy={better}."
        budget = runner.budgets[-1]
        is_spent = sum(each.evaluations for each in runner.main_rounds) >= _NEARLY_SPENT * budget
        is_out_of_time = any(check.code == "time_limit" for check in failures)
        if not is_out_of_time:
            if remedy := _first_remedy(each for each in self.checks if not each.more_runs_help):
                return remedy
            if not (is_spent and any(check.more_runs_help for check in failures)):
                otherwise = "Mend what the warning names: a larger budget alone would not help."
                return _first_remedy(failures) or otherwise
        needed = runner.main_rounds[-1].outcome.findings.metrics.get("budget_needed", 0)
        advised = max(2 * budget, _LEAST_ADVISED_BUDGET, int(needed)) if is_spent else budget
        if out and runner.plan.main.strategy.extendable:
            folder = shlex.quote(str(out))
            return f"Go on from these runs: python -m calib resume {folder} budget={advised}"
        return (
            f"Run it again with budget={advised}." if is_spent else "Run it again with more time."
        )


def _first_remedy(checks: Iterable[Check]) -> str:
    return next((check.remedy for check in failed(checks) if check.remedy), "")
