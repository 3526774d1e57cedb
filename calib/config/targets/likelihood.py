"""The `likelihood` key, which says how the targets were sampled where they do not say so."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import pydantic

from calib.config.targets.covariance import Covariance, covariance_rows
from calib.errors import InputError, listed, suggest
from calib.priors.parameters import Parameter
from calib.settings import Settings
from calib.targets.likelihood.building import build_likelihood, family_name
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.targets import Statement, Targets
from calib.user_models.settings import UserFunction
from calib.user_models.sources import load_function

_Scale = Annotated[float | str, pydantic.Field(union_mode="left_to_right")]
"""A number, or the name of a parameter that is calibrated with the others."""


class LikelihoodSettings(Settings):
    """How the targets were sampled.

    Its short forms are a family's name, a function, and a mapping of series to their likelihoods.
    """

    name: Annotated[str, pydantic.AfterValidator(family_name)] | None = None
    """The family of distributions, such as `normal` or `poisson`."""
    function: UserFunction | None = None
    """A log-likelihood of your own. It gets three dicts: simulated, observed and params."""
    se: _Scale | None = None
    """The standard error, or the name of a parameter that gives it."""
    log_sd: _Scale | None = None
    """A lognormal's standard deviation on the log scale, or the name of a parameter."""
    dispersion: _Scale | None = None
    """A negative binomial's k, for a variance of m + m²/k, or the name of a parameter."""
    discrepancy: _Scale | None = None
    """The standard deviation of the model's own error, or the name of a parameter."""
    df: float | None = None
    """The degrees of freedom of a Student's t."""
    n: float | None = None
    """The size of the sample from which each value was observed."""
    over: str | None = None
    """The key that holds a multinomial's categories, or `name` if each series is one."""
    covariance: Covariance | None = None
    """The covariance of normal errors: a matrix, or a table with a `name` column and a column for
    each target.
    """
    series: dict[str, "LikelihoodSettings"] = pydantic.Field(default_factory=dict)
    """Settings for single series or targets, by name, which override those for all."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if callable(given) or (isinstance(given, str) and (":" in given or "<" in given)):
            return validate({"function": given})
        if isinstance(given, Mapping) and not given.keys() & cls.model_fields.keys():
            return validate({"series": given})
        return validate({"name": given} if isinstance(given, str) else given)

    @pydantic.model_validator(mode="after")
    def _function_stands_alone(self) -> "LikelihoodSettings":
        if (self.function and (self._statement or self.series or self.covariance)) or any(
            each.function or each.series for each in self.series.values()
        ):
            raise ValueError("a function is the whole likelihood, and takes no other setting")
        return self

    @property
    def files(self) -> list[Path]:
        """The files that these settings read."""
        tables = (each.covariance for each in (self, *self.series.values()))
        return [each for each in tables if isinstance(each, Path)]

    @property
    def scales(self) -> set[str]:
        """The names of the parameters that these settings use as scales of error."""
        return {
            scale
            for part in (self, *self.series.values())
            for scale in (part.se, part.log_sd, part.dispersion, part.discrepancy)
            if isinstance(scale, str)
        }

    def build(self, targets: Targets, parameters: Sequence[Parameter]) -> Likelihood:
        """Make the likelihood of these targets."""
        if not self.function:
            return build_likelihood(targets, parameters, self._by_target(targets))
        if own := [name for name, each in targets.statements.items() if "likelihood" in each]:
            raise InputError(
                f"likelihood: a function is the whole likelihood, but {listed(own, 3)} also "
                "names one. Remove either."
            )
        function = self.function if callable(self.function) else load_function(self.function)
        return Likelihood(
            targets, terms=(), stated=True, parameters=tuple(parameters), function=function
        )

    def families(self, targets: Targets) -> dict[str, str]:
        """The family of each target for which it or these settings name a valid one."""
        found = {}
        for name, default in self._by_target(targets).items():
            with suppress(KeyError, ValueError):
                found[name] = family_name(
                    {**default, **targets.statements.get(name, {})}["likelihood"]
                )
        return found

    @property
    def _statement(self) -> Statement:
        """The settings that were given, in the form in which a target states its own."""
        keys = ("se", "log_sd", "dispersion", "discrepancy", "df", "n", "over")
        given = {"likelihood": self.name} | {key: getattr(self, key) for key in keys}
        return {key: value for key, value in given.items() if value is not None}

    def _by_target(self, targets: Targets) -> dict[str, Statement]:
        """Give each target the settings for all, overridden by those for its series."""
        rows = targets.every_row
        statements = self._statements([row.name for row in rows])
        for key, settings in self.series.items():
            if not (names := [row.name for row in rows if key in (row.series, row.name)]):
                known = dict.fromkeys([*(row.series for row in rows), *type(self).model_fields])
                raise InputError(f"likelihood: no target is named {key!r}. {suggest(key, known)}")
            for name, own in settings._statements(names).items():
                statements[name] = {**statements[name], **own}
        return statements

    def _statements(self, names: list[str]) -> dict[str, Statement]:
        """The statement for each of these targets, with its row of any covariance."""
        statement = self._statement
        rows = {} if self.covariance is None else covariance_rows(self.covariance, names)
        return {
            name: {**statement, "covariance": rows[name]} if name in rows else statement
            for name in names
        }
