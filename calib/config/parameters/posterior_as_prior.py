"""Makes an earlier study's posterior the prior of a later one.

The weighted draws are smoothed into a joint prior by `SmoothedSample`. That needs the earlier
bounds, kinds and constraints, which the draws do not show. So each study stores the result of
`describe_space` with its posterior.
"""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.config.parameters.declarations import Declaration
from calib.config.parameters.shorthands import STORED_POSTERIOR, folder_of
from calib.engine.ledger.rows import parameter_heading
from calib.errors import InputError, listed, suggest
from calib.priors import univariate
from calib.priors.constraint_transform import ConstraintTransform
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, Vector, vectors_of
from calib.priors.smoothing import SmoothedSample
from calib.priors.space import Space
from calib.records import read_config, read_posterior, read_summary
from calib.settings import parse
from calib.stats.weighted import effective_sample_size, weighted_quantile

DESCRIPTION = "calib.parameters"
"""The entry in a posterior's `attrs` that holds the result of `describe_space`."""
_FEWEST_DRAWS, _FEW_DRAWS = 10, 100
"""A posterior is refused below the first effective sample size, and warned of below the second."""
_MOST_LISTED = 12
"""An integer with at most this many values in the posterior keeps exactly their probabilities."""
_MARGIN_DRAWS = 4096
"""The number of quasi-random draws from which the smoothed prior's margins are estimated."""
_MOST_KS_DISTANCE = 0.03
"""The Kolmogorov-Smirnov distance, beyond chance, at which a smoothed margin earns a warning."""
_KS_CRITICAL = 1.63
"""Over the root of a sample's size, this is the distance that chance exceeds once in 100 times."""


def describe_space(space: Space) -> str:
    """Write as JSON what draws do not show: the parameters' bounds, kinds and constraints."""
    records: dict[str, Any] = {}
    derived = {each.name for each in space.derived}
    for each in space.parameters:
        record: dict[str, Any] = {"integer": each.discrete}
        if each.expression:
            record["derive"] = each.expression.text
        elif each.prior and (each.name in space.names or each.name in derived):
            record |= {"low": each.prior.low, "high": each.prior.high, "log": each.log}
            if each.choices:
                plain = all(isinstance(one, str | int | float | None) for one in each.choices)
                record["choices"] = list(each.choices) if plain else []
        elif isinstance(
            value := each.decode(np.array([each.start])).tolist()[0], str | int | float
        ):
            record["value"] = value
        else:
            continue
        records[each.name] = record | ({"vector": each.vector.name} if each.vector else {})
    vectors = {each.name: asdict(each) for each in vectors_of(space.parameters)}
    rules = [each.text for each in space.constraints]
    described = {"parameters": records, "vectors": vectors, "constraints": rules}
    # A shipped model may describe its parameters in NumPy's own types.
    return json.dumps(described, default=lambda value: value.tolist())


@dataclass(frozen=True, eq=False)
class EarlierPosterior:
    """A finished study's weighted draws, with the description of its parameters."""

    title: str
    """How messages refer to the study."""
    table: pd.DataFrame
    records: dict[str, dict[str, Any]]
    """What `describe_space` recorded of each parameter."""
    vectors: dict[str, Vector]
    constraints: list[Expression]
    converged: bool
    files: list[Path]

    def declarations(self) -> dict[str, dict[str, Any]]:
        """Declare all the study's parameters. A calibrated one is empty, and needs a `from`."""
        declared: dict[str, dict[str, Any]] = {}
        for name, record in self.records.items():
            if "derive" in record:
                own = {"derive": record["derive"], "integer": record.get("integer", False)}
            else:
                own = {"value": record["value"]} if "value" in record else {}
            if vector := self.vectors.get(record.get("vector", "")):
                shape = {"index": vector.labels} if vector.indexed else {"size": len(vector.labels)}
                derived = all("derive" in self.records.get(each, {}) for each in vector.names)
                whole = all(self._has_draws(each) for each in vector.names) and not derived
                declared.setdefault(vector.name, {} if whole else shape)
                if whole:
                    continue
            declared[name] = own
        return declared

    def members(self, wanted: Mapping[str, str], notices: list[str]) -> dict[str, list[Parameter]]:
        """Build parameters that share one joint prior.

        `wanted` maps each new name to that of an earlier parameter or vector. The result has the
        parameter, or the vector's elements, under each new name.
        """
        pairs: dict[str, list[tuple[str, str]]] = {}
        vectors: dict[str, Vector] = {}
        for new, old in wanted.items():
            pairs[new] = [(new, old)]
            if old in self.vectors:
                vectors[new] = replace(self.vectors[old], name=new)
                pairs[new] = list(zip(vectors[new].names, self.vectors[old].names, strict=True))
            for _, name in pairs[new]:
                if not self._has_draws(name):
                    known = [*self.vectors, *filter(self._has_draws, self.records)]
                    raise InputError(
                        f"parameters.{new}: the posterior of {self.title} has no {name!r}. "
                        f"{suggest(name, known)} `name` gives a parameter's earlier name."
                    )
        renamed = {old: new for each in pairs.values() for new, old in each}
        if len(renamed) < sum(map(len, pairs.values())):
            raise InputError(
                f"parameters: two of {listed(wanted)} take the same parameter of {self.title}. "
                "Derive one from the other."
            )
        built = self._joint(renamed, notices)
        return {
            new: [replace(built[name], vector=vectors.get(new)) for name, _ in each]
            for new, each in pairs.items()
        }

    def _has_draws(self, name: str) -> bool:
        return parameter_heading(name) in self.table

    def _joint(self, renamed: dict[str, str], notices: list[str]) -> dict[str, Parameter]:
        """Smooth the draws of the parameters that `renamed` maps from old names to new."""
        table = self.table[self.table["weight"] > 0]
        weights = table["weight"].to_numpy(dtype=float) / table["weight"].sum()
        names, records = list(renamed), [self.records[name] for name in renamed]
        draws = np.column_stack([self._numbers(table, name) for name in names])
        discrete = np.array([each["integer"] for each in records], dtype=bool)
        size = effective_sample_size(weights, None if discrete.all() else draws)
        constant = ~discrete & (np.ptp(draws, axis=0) == 0)
        self._check_draws(size, [names[column] for column in np.flatnonzero(constant)], notices)

        low, high = np.array(list(map(_bounds, records, draws.T))).T
        if unknown := [name for name in names if not self.records[name].keys() & {"low", "derive"}]:
            notices.append(
                f"{self.title} does not record the bounds of {listed(unknown)}, so the new prior "
                "keeps to the range of its draws."
            )
        rules = [each for each in self.constraints if each.names <= renamed.keys()]
        continuous = {name: column for column, name in enumerate(names) if not discrete[column]}
        pairs, totals = self._orders_and_totals(continuous, rules)
        # An integer is smoothed as a real and rounded, so its bounds reach half a unit further.
        slack = np.where(discrete, 0.5, 0.0)
        log = np.array([each.get("log", False) for each in records], dtype=bool)
        transform = ConstraintTransform(low - slack, high + slack, log, pairs=pairs, totals=totals)
        has_few_values = np.array([len(np.unique(column)) <= _MOST_LISTED for column in draws.T])
        exact = discrete & (has_few_values | ["choices" in each for each in records])
        joint = SmoothedSample(draws, weights, transform, listed=exact, whole=discrete & ~exact)

        last_shares = {
            continuous[each.names[-1]]: [continuous[name] for name in each.names[:-1]]
            for each in self.vectors.values()
            if each.shares and continuous.keys() >= set(each.names)
        }
        smoothed, start = _sample_smoothed(joint, last_shares)
        limit = _MOST_KS_DISTANCE + _KS_CRITICAL / math.sqrt(size)
        if distorted := [
            name
            for name, before, after in zip(names, draws.T, smoothed.T, strict=True)
            if _ks_distance(before, weights, after) > limit
        ]:
            notices.append(
                f"The smooth prior made from {self.title} follows its posterior only roughly in "
                f"{listed(distorted)}. More draws there would help, or fit both sets of data at "
                "once."
            )
        # The constraints need stating only once, so the first parameter carries them all.
        conditions = tuple(rule.renamed(renamed) for rule in rules)
        return {
            renamed[name]: Parameter(
                renamed[name],
                univariate.estimated_margin(
                    smoothed[:, column], low[column], high[column], discrete[column]
                ),
                float(start[column]),
                log=bool(transform.log[column]),
                choices=tuple(records[column].get("choices", ())),
                joint=joint,
                place=column,
                conditions=() if column else conditions,
            )
            for column, name in enumerate(names)
        }

    def _orders_and_totals(
        self, columns: Mapping[str, int], rules: Sequence[Expression]
    ) -> tuple[list[tuple[int, int]], list[tuple[Ints, float]]]:
        """Among these columns, find the pairs that must rise and the shares that sum to 1."""
        groups = [
            np.array([columns[name] for name in each.names if name in columns], dtype=np.int64)
            for each in self.vectors.values()
            if each.shares
        ]
        shares = {column for group in groups for column in group.tolist()}
        rising = [
            (columns[pair[0]], columns[pair[1]])
            for rule in rules
            for pair in rule.rising
            if columns.keys() >= set(pair[:2])
        ]
        return [pair for pair in rising if shares.isdisjoint(pair)], [
            (each, 1.0) for each in groups
        ]

    def _check_draws(self, size: float, constant: Sequence[str], notices: list[str]) -> None:
        """Refuse draws that are too few or `constant`, and warn of doubtful ones."""
        if size < _FEWEST_DRAWS or constant:
            cause = (
                f"{listed(constant)} never varies" if constant else f"it is worth {size:.0f} draws"
            )
            raise InputError(
                f"The posterior of {self.title} cannot serve as a prior: {cause}. Run that study "
                "with a larger budget."
            )
        if size < _FEW_DRAWS:
            notices.append(f"The prior from {self.title} rests on only {size:.0f} effective draws.")
        if not self.converged:
            notices.append(f"The prior comes from {self.title}, which did not converge.")

    def _numbers(self, table: pd.DataFrame, name: str) -> Floats:
        """Read a parameter's draws as numbers. A choice is given by its position."""
        column, choices = table[parameter_heading(name)], self.records[name].get("choices")
        if choices is None:
            return np.asarray(column.to_numpy(dtype=float))
        if not choices:
            raise InputError(
                f"The choices of {name} in {self.title} are Python objects, which are not stored. "
                "Choose among their names."
            )
        position = {str(choice): float(at) for at, choice in enumerate(choices)}
        return np.array([position[str(each)] for each in column.tolist()])


def open_posterior(source: Any) -> EarlierPosterior:
    """Read the posterior of a `Result`, or of the output folder at a path."""
    folder = folder_of(source)
    if isinstance(source, Path):
        summary, posterior = read_summary(source), read_posterior(source)[0]
    else:
        summary, posterior = source.summary, source.posterior
    title = f"the study in {folder}" if folder else "the earlier study"
    if posterior is None:
        raise InputError(
            f"parameters: {title} has no posterior to take a prior from, as its strategy "
            f"{summary['strategy']} gives none. Run it with one that does, such as smc."
        )
    table = posterior.drop(columns="evaluation", errors="ignore")
    if DESCRIPTION in table.attrs:
        described = json.loads(table.attrs[DESCRIPTION])
    else:
        described = _reconstruct_description(table, folder)
    return EarlierPosterior(
        title=title,
        table=table,
        records=described["parameters"],
        vectors={
            name: Vector(**each | {key: tuple(each.get(key, ())) for key in ("labels", "groups")})
            for name, each in described["vectors"].items()
        },
        constraints=[Expression(text) for text in described["constraints"]],
        converged=summary["converged"],
        files=[folder / STORED_POSTERIOR] if folder else [],
    )


def _reconstruct_description(table: pd.DataFrame, folder: Path | None) -> dict[str, Any]:
    """Describe a posterior that has no stored description, from its config and its columns."""
    config = read_config(folder / "config.yaml") if folder else {}
    parameters = []
    for name, written in config.get("parameters", {}).items():
        with suppress(InputError):
            parameters.append(parse(Declaration, written).build(name, None))
    known = {each.name: each for each in parameters}
    records: dict[str, Any] = {
        name: {"value": each.decode(np.array([each.start])).tolist()[0]}
        for name, each in known.items()
        if not (each.prior or each.expression)
    }
    for heading, column in table.drop(columns="weight").items():
        name = str(heading).removeprefix("parameter.")
        record = records[name] = {"integer": column.dtype.kind != "f"}
        own = known.get(name, Parameter(name))
        if own.expression:
            record["derive"] = own.expression.text
        elif own.choices or column.dtype.kind not in "if":
            choices = list(own.choices) or sorted(set(column.tolist()))
            record |= {"choices": choices, "integer": True, "low": 0, "high": len(choices) - 1}
        elif own.prior and column.between(own.prior.low, own.prior.high).all():
            record |= {"low": own.prior.low, "high": own.prior.high, "log": own.log}
    return {"parameters": records, "vectors": {}, "constraints": config.get("constraints", [])}


def _bounds(record: dict[str, Any], draws: Floats) -> tuple[float, float]:
    """A parameter's recorded bounds, or else bounds just beyond its draws."""
    if "low" in record:
        return record["low"], record["high"]
    low, high = draws.min(), draws.max()
    if record["integer"]:
        return low, high
    # A rate stays positive, and a probability below 1.
    margin = (high - low) / len(draws)
    floor, ceiling = 0 if low >= 0 else -math.inf, 1 if high <= 1 else math.inf
    return max(low - margin, floor), min(high + margin, ceiling)


def _sample_smoothed(joint: SmoothedSample, lasts: dict[int, list[int]]) -> tuple[Floats, Floats]:
    """Draw from the smoothed prior, and choose a typical point at which to start.

    `lasts` maps the column of each vector's last share to those of the others, which determine it.
    """
    from scipy.stats import qmc

    free = [at for at in range(joint.draws.shape[1]) if at not in lasts]
    block = joint.given(free, {})
    unit = qmc.Sobol(len(free), rng=np.random.default_rng(0)).random(_MARGIN_DRAWS)
    points = block.from_unit(np.clip(unit, 1e-9, 1 - 1e-9))
    centre = weighted_quantile(joint.draws[:, free], joint.weights, [0.5])
    densities = block.log_density(points)
    # The medians may lie between two modes, or beside a curved ridge.
    if not block.log_density(centre)[0] >= np.quantile(densities, 0.25):
        centre = points[np.argsort(densities)[[int(0.9 * len(points))]]]
    full = np.empty((len(points) + 1, joint.draws.shape[1]))
    full[:, free] = np.vstack([points, centre])
    for last, others in lasts.items():
        full[:, last] = np.maximum(1 - full[:, others].sum(axis=1), 0)
    return full[:-1], full[-1]


def _ks_distance(draws: Floats, weights: Floats, smoothed: Floats) -> float:
    """The largest gap between the cumulative distributions of weighted draws and smoothed ones."""
    order = np.argsort(draws)
    upto = np.cumsum(weights[order])[np.searchsorted(draws[order], draws, side="right") - 1]
    other = np.searchsorted(np.sort(smoothed), draws, side="right") / len(smoothed)
    return float(np.abs(upto - other).max())
