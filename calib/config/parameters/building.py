"""Builds a stage's parameters from the model's own, the config's, and what earlier stages found."""

import fnmatch
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib import limits
from calib.config.parameters.declarations import FROM_KEY, Declaration, DeclaredParameters
from calib.config.parameters.distributions import names_a_distribution, parse_distribution
from calib.config.parameters.named_arguments import parse_named
from calib.config.parameters.pairing import paired
from calib.config.parameters.parents import doubtful_declarations, require_unbroken_walks
from calib.config.parameters.posterior_as_prior import EarlierPosterior, open_posterior
from calib.config.parameters.r_conventions import order_remark
from calib.config.parameters.shorthands import folder_of
from calib.config.parameters.table import read_parameters
from calib.config.parameters.vectors import declared_vector, narrowed
from calib.errors import InputError, listed, suggest
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, Vector, vectors_of
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint
from calib.problem.model import UserModel
from calib.settings import parse


@dataclass(frozen=True)
class BuiltParameters:
    """A stage's parameters, with what was read and noticed in building them."""

    parameters: list[Parameter]
    declared: frozenset[str]
    """The names of those whose value the stage sets itself, whatever earlier stages found."""
    files: Sequence[Path] = ()
    """The files that were read, whose hashes guard a resume."""
    notices: Sequence[str] = ()


def build_parameters(
    blueprint: Blueprint, *levels: DeclaredParameters, scales: Collection[str] = ()
) -> BuiltParameters:
    """Apply each level of declarations in turn to the model's own parameters.

    Args:
        blueprint: The model, with its default parameters.
        levels: The config's top-level declarations, and then the stage's own.
        scales: The names that a likelihood uses, which the model need not know.
    """
    builder = _ParameterBuilder(
        blueprint, {each.name: each for each in blueprint.parameters}, scales
    )
    set_by_level = [builder.declare(level) for level in levels]
    parameters = _with_margins(_starting_in_order(paired(list(builder.parameters.values()))))
    notices = builder.notices
    if any(each.conditional for each in parameters):
        require_unbroken_walks(parameters)
        notices += doubtful_declarations(parameters)
    return BuiltParameters(parameters, frozenset(set_by_level[-1]), builder.files, notices)


def carried_over(
    parameters: Sequence[Parameter],
    declared: Collection[str],
    found: Mapping[str, Parameter],
    derived: Mapping[str, str],
) -> list[Parameter]:
    """Give the parameters what earlier stages `found` or `derived`, except for those `declared`."""
    carried = []
    for each in parameters:
        if each.name in derived and each.name not in declared:
            each = replace(each, expression=Expression(derived[each.name]))
        elif each.name in found and each.name not in declared:
            each = _with_earlier_value(found[each.name], each)
        carried.append(each)
    return carried


def _with_earlier_value(earlier: Parameter, later: Parameter) -> Parameter:
    """Give a parameter its value from an earlier stage, which may have declared it otherwise."""
    if later.expression or not (earlier.prior or later.prior):
        return later
    value = earlier.decode(np.array([earlier.start])).tolist()[0]
    if later.choices and later.prior and value in later.choices:
        return replace(later, value=float(later.choices.index(value)))
    if later.choices and not later.prior:
        return replace(later, value=0.0, choices=(value,))
    if later.choices or not isinstance(value, int | float):
        raise InputError(f"A stage left {later.name} at {value!r}, which a later one cannot take.")
    return replace(later, value=float(value), integer=later.integer and isinstance(value, int))


@dataclass(eq=False)
class _ParameterBuilder:
    """Holds the parameters by name while declarations change them."""

    blueprint: Blueprint
    parameters: dict[str, Parameter]
    scales: Collection[str]
    files: list[Path] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    _vectors: dict[str, Vector] = field(default_factory=dict)
    _posteriors: dict[object, EarlierPosterior] = field(default_factory=dict)

    def declare(self, declared: DeclaredParameters) -> set[str]:
        """Apply declarations, and give the names of those that they set to a value."""
        entries = self._entries(declared)
        # A vector that is too large by itself is refused by its name.
        sizes = (each.size or len(each.index or ()) or 1 for _, each in entries)
        count = sum(size for size in sizes if size <= limits.VECTOR_ELEMENTS)
        limits.check("parameters", count, limits.PARAMETERS, "parameters in all", "Give fewer.")
        from_posteriors = self._from_posteriors(entries)
        valued = set()
        for name, declaration in entries:
            members = from_posteriors[name] if declaration.source is not None else []
            built = self._build(name, declaration, members)
            if remark := next(_order_remarks(declaration.prior), ""):
                self.notices.append(f"parameters.{name}: {remark}")
            names = [each.name for each in built]
            if vector := built[0].vector:
                before = self._vectors.get(name)
                for stale in {name, *(before.names if before else ())}.difference(names):
                    self.parameters.pop(stale, None)
                self._vectors[vector.name] = vector
            self.parameters.update(zip(names, built, strict=True))
            if declaration.start is not None or declaration.value is not None:
                valued.update(names)
        texts = (each.prior for _, each in entries if isinstance(each.prior, str))
        has_pi = "pi" in self.parameters or "pi" in self._vectors
        if has_pi and any(re.search(r"(?<![`.])\bpi\b(?![`\[])", text) for text in texts):
            self.notices.append("In a prior, pi is 3.14159. For the parameter, write `pi`.")
        self._refuse_unknown()
        return valued

    def _entries(self, declared: DeclaredParameters) -> list[tuple[str, Declaration]]:
        """List the declarations in the order in which they apply.

        Those from a table or an earlier study come first, and a vector comes before its own
        elements.
        """
        ordered: dict[str, Declaration] = {}
        for name, each in declared.items():
            if (stem := name.partition("[")[0]) in declared:
                ordered.setdefault(stem, declared[stem])
            ordered[name] = each
        entries, source = list(ordered.items()), declared.get(FROM_KEY, Declaration()).source
        if source is None:
            return entries
        if isinstance(source, Path) and not source.is_dir():
            self.files.append(source)
            rows = read_parameters(source)
        else:
            rows = {
                name: own or {"from": source}
                for name, own in self._posterior(source).declarations().items()
                if not (own and name in self.parameters)
            }
        first = [
            (name, parse(Declaration, row, f"parameters.{name}")) for name, row in rows.items()
        ]
        return first + [entry for entry in entries if entry[0] != FROM_KEY]

    def _posterior(self, source: object) -> EarlierPosterior:
        key = folder_of(source) or id(source)
        if key not in self._posteriors:
            self._posteriors[key] = open_posterior(source)
            self.files += self._posteriors[key].files
        return self._posteriors[key]

    def _from_posteriors(
        self, entries: list[tuple[str, Declaration]]
    ) -> dict[str, list[Parameter]]:
        """Build the parameters that come from earlier studies.

        Those from one study share one prior, which keeps their correlations.
        """
        wanted: dict[EarlierPosterior, dict[str, str]] = {}
        for name, each in entries:
            if each.source is not None:
                if each.prior is not None:
                    raise InputError(f"parameters.{name}: give either a prior or `from`.")
                wanted.setdefault(self._posterior(each.source), {})[name] = each.name or name
        return {
            name: members
            for posterior, names in wanted.items()
            for name, members in posterior.members(names, self.notices).items()
        }

    def _build(self, name: str, own: Declaration, members: list[Parameter]) -> list[Parameter]:
        """Build a parameter or a vector's elements. `members` are those of an earlier posterior."""
        base = self.parameters.get(name)
        earlier = (members[0].vector if members else None) or self._vectors.get(name)
        vector = declared_vector(
            name, own, earlier=earlier, known=self.parameters, notices=self.notices, members=members
        )
        if vector:
            return vector
        if base and base.vector and base.vector.shares and own.stated != {"value"}:
            raise InputError(
                f"parameters.{name}: one share can only be given a fixed value. Declare anything "
                f"else for the whole of {base.vector.name}."
            )
        if members:
            return [replace(narrowed(members[0], own), vector=base.vector if base else None)]
        if not base and (whole := self._vectors.get(name.partition("[")[0])):
            raise InputError(f"parameters: there is no {name!r}. {suggest(name, whole.names)}")
        return [own.build(name, base, self.notices)]

    def _refuse_unknown(self) -> None:
        """Refuse a parameter that a shipped model would ignore, and that nothing else uses."""
        if isinstance(self.blueprint.model, UserModel):
            return
        own = [each.name for each in self.blueprint.parameters]
        rules = (rule for each in self.parameters.values() for rule in each.inputs)
        used = {name for rule in rules for name in rule.names}.union(self.scales)
        used.update(
            each for name in used & self._vectors.keys() for each in self._vectors[name].names
        )
        if unknown := self.parameters.keys() - own - used:
            name = min(unknown)
            raise InputError(f"parameters: the model has no {name!r}. {suggest(name, own)}")
        if replaced := set(own) - self.parameters.keys():
            raise InputError(
                f"parameters: the model's {min(replaced)!r} is one number, not a vector."
            )


def _order_remarks(prior: Any) -> Iterator[str]:
    """Point out arguments that seem to be in R's order, in a prior or in one for each element."""
    if isinstance(prior, dict | list):
        for each in prior.values() if isinstance(prior, dict) else prior:
            yield from _order_remarks(each)
    elif named := parse_named(prior):
        yield from filter(None, [named.remark])
    elif not isinstance(prior, str) or names_a_distribution(prior):
        yield from filter(None, [order_remark(parse_distribution(prior))])


def _with_margins(parameters: list[Parameter]) -> list[Parameter]:
    """Give each parameter whose prior names others its margin, and its start."""
    if not any(each.conditional for each in parameters):
        return parameters
    space = Space(parameters)
    starts = dict(zip(space.names, space.start.tolist(), strict=True))
    for each in space.free:
        if not (each.conditional and each.prior):
            continue
        if each.log and each.prior.low < 0:
            raise InputError(
                f"parameters.{each.name}: log: true needs a low above 0, but it is "
                f"{each.prior.low:g}."
            )
        if each.value not in (None, starts[each.name]):
            raise InputError(
                f"parameters.{each.name}: its start, {each.value:g}, is outside its prior at the "
                f"start of {listed(sorted(each.conditional.names))}. Give those a start that suits."
            )
    return [
        replace(each, value=starts[each.name]) if each.conditional else each
        for each in space.parameters
    ]


def _starting_in_order(parameters: list[Parameter]) -> list[Parameter]:
    """Give each ordered vector starting values that are in order, for the stages that hold it."""
    for columns in vectors_of(parameters).values():
        elements = [parameters[column] for column in columns]
        for each in elements:
            if not (each.prior or each.expression or each.value is not None):
                raise InputError(f"parameters.{each.name}: give low and high, a prior or a value.")
        if any(each.conditions for each in elements) and not any(
            each.inputs or each.joint for each in elements
        ):
            space = Space(elements)
            for column, start in zip(columns, space.complete(space.start[None])[0], strict=True):
                parameters[column] = replace(parameters[column], value=float(start))
    return parameters


def free_names(
    patterns: list[str] | None, parameters: list[Parameter], groups: Mapping[str, Sequence[str]]
) -> frozenset[str]:
    """Find the parameters to calibrate: those with a prior that match `free`, if that is given."""
    names = [each.name for each in parameters]
    chosen = matching_names("free", patterns, names, groups) if patterns else set(names)
    free = frozenset(each.name for each in parameters if each.prior and each.name in chosen)
    if not free:
        raise InputError("There is nothing to calibrate. Give a parameter a range or a prior.")
    return free


def matching_names(
    key: str, patterns: list[str], names: Sequence[str], groups: Mapping[str, Sequence[str]]
) -> set[str]:
    """Find the names that match any pattern: a group, a name with wildcards, or a vector's name.

    `key` is the setting that holds the patterns, for the error if one matches nothing.
    """
    chosen: set[str] = set()
    for pattern in patterns:
        if pattern in groups:
            chosen.update(groups[pattern])
            continue
        # Square brackets are part of names such as beta[0].
        found = fnmatch.filter(names, pattern.replace("[", "[[]")) or [
            name for name in names if name.startswith(f"{pattern}[")
        ]
        if not found:
            raise InputError(
                f"{key}: nothing matches {pattern!r}. {suggest(pattern, [*groups, *names])}"
            )
        chosen.update(found)
    return chosen
