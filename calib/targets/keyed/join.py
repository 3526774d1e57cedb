"""Names every number of a model's result, so that each target finds its own.

Working out a join is slow, so it is done once for each form of result, and then reused.
"""

import copy
import difflib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed, suggest
from calib.priors.parameters import Parameter
from calib.problem.findings import Notice
from calib.targets.jacobians import derivatives_in
from calib.targets.keyed.labels import heading
from calib.targets.keyed.lookup import FoundOutput, Lookup, name_by_keys, name_series
from calib.targets.keyed.matching import Match, Unjoinable, by_key, repeat_notices
from calib.targets.keyed.periods import periods_of
from calib.targets.keyed.series import TargetSeries, series_of
from calib.targets.keyed.timing import TimeCourse, beyond_name
from calib.targets.outputs import Leaf, leaves
from calib.targets.targets import Targets

_MOST_JOINS = 64
"""The most forms of result whose joins are remembered."""
_REMEDY = (
    "Give both sides a key: a table of targets with a column such as `day`, and an output with "
    "the same column or index."
)

_OF_ONE_VALUE = (
    "Give repeated observations of one value as {value: [...], repeated: true}, and a range as "
    "{low: ..., high: ...}."
)


class JoinFault(NamedTuple):
    """Why a result does not serve the targets."""

    message: str
    kind: Literal["wrong", "absent", "short"]
    """A `wrong` output is a mistake for certain. One that is `absent` or `short` may be bad luck.
    """


class ResultLayout(NamedTuple):
    """The names and notices that go with a call's numbers, and seldom change between calls."""

    names: tuple[str, ...]
    fault: JoinFault | None = None
    notices: tuple[Notice, ...] = ()
    courses: tuple[TimeCourse, ...] = ()
    """The time courses from which some targets' values have still to be read off."""


@dataclass(frozen=True, eq=False)
class _Join:
    """How to turn the elements of one form of result into named numbers."""

    heading: ResultLayout
    kept: Ints | None
    """The elements that are passed on as they are, or None for all of them."""
    blends: tuple[Ints, Floats, Ints] | None
    """For targets that are weighted sums: the elements, their weights, and where each sum begins.
    """
    read: list[int]
    """The leaves whose cells were keys."""
    labels: list[Any]
    """The labels that the join was worked out for."""

    def of(self, values: Floats) -> Floats:
        passed = values if self.kept is None else values[:, self.kept]
        if not self.blends:
            return passed
        elements, weights, starts = self.blends
        with np.errstate(invalid="ignore", over="ignore"):
            blended = np.add.reduceat(values[:, elements] * weights, starts, axis=1)
        return np.concatenate([passed, blended], axis=1)


class Joiner:
    """Joins the results of one model to these targets."""

    def __init__(self, targets: Targets, notices: Sequence[Notice] = ()) -> None:
        self.notices = notices
        """These go with every result."""
        self.series = series_of(targets.every_row)
        self.needed = frozenset(targets.named(targets.weights > 0))
        self._joins: dict[tuple[Any, ...], _Join] = {}
        self.last: tuple[list[Leaf], _Join] | None = None

    def __call__(self, result: Any, rows: int | None = None) -> tuple[ResultLayout, Floats]:
        """A result's names and numbers. Axes: simulation, name.

        A number that matches a target bears that target's name.
        """
        parts = leaves(result, rows)
        form = tuple(map(_form, parts))
        join = self._joins.get(form)
        if join is None or not all(map(_same, join.labels, _labels(parts, join.read))):
            if len(self._joins) >= _MOST_JOINS:
                del self._joins[next(iter(self._joins))]
            join = self._joins[form] = _Resolver(self, parts).join()
        blocks = [part.values for part in parts if part.values is not None]
        values = np.concatenate(blocks, axis=1) if blocks else np.empty((rows or 1, 0))
        self.last = parts, join
        return join.heading, join.of(values)

    def derivatives(
        self, given: Any, parameters: Sequence[Parameter]
    ) -> tuple[ResultLayout, Floats]:
        """Join a Jacobian of the last result as that result was joined. Axes: parameter, name."""
        assert self.last
        parts, join = self.last
        return join.heading, join.of(derivatives_in(given, parts, parameters))


def _form(leaf: Leaf) -> tuple[Any, ...]:
    """All that describes a leaf but its values and labels, as a key for the remembered joins."""
    names = tuple(getattr(leaf.index, "names", ())), [key[:2] for key in leaf.keys]
    kinds = leaf.values is None, leaf.cells is None, leaf.in_table, type(leaf.index)
    return leaf.path, leaf.shape, leaf.title, kinds, names[0], *names[1]


def _labels(parts: list[Leaf], read: list[int]) -> list[Any]:
    """All that a join depends on, beyond the form of the result."""
    labels, last = [parts[place].cells for place in read], None
    for part in parts:
        # A table's columns share its index.
        if not (part.in_table and last and last.in_table and last.path[:-1] == part.path[:-1]):
            labels += [part.index, *(key.labels for key in part.keys)]
        last = part
    return labels


def _same(then: Any, now: Any) -> bool:
    """Whether two sets of labels are equal, by the quickest test that their type allows."""
    if type(then) is not type(now) or getattr(then, "dtype", 0) != getattr(now, "dtype", 0):
        return False
    if hasattr(then, "__arrow_array__") and then.dtype.kind in "OU":
        return bool(then.__arrow_array__().equals(now.__arrow_array__()))
    if hasattr(then, "equals"):
        return bool(then.equals(now))
    try:
        if isinstance(then, np.ndarray):
            plain = not then.dtype.hasobject
            return bool(then.tobytes() == now.tobytes() if plain else then.tolist() == now.tolist())
        return bool(then == now)
    except (TypeError, ValueError):
        return False


class _Resolver:
    """Works out the join for one form of result."""

    def __init__(self, joiner: Joiner, parts: list[Leaf]) -> None:
        self._series, self._needed = joiner.series, joiner.needed
        keys = [column for each in self._series for column in each.columns]
        self._lookup = lookup = Lookup(parts, [each.name for each in self._series], keys)
        self._given = [name for leaf in lookup.numeric for name in leaf.element_names]
        self._places = {name: place for place, name in reversed(list(enumerate(self._given)))}
        self._twice = {name for name, count in Counter(self._given).items() if count > 1}
        self._leaves = {leaf.name: leaf for leaf in lookup.numeric}
        self._names: list[str | None] = list(self._given)
        self._notices: list[Notice] = [*joiner.notices]
        # Where nothing is fitted, no target's name depends on an output's position.
        tabled = any(each.is_keyed and not each.rows[0].inline for each in self._series)
        name_by_keys(lookup, keys, self._names, only_long=bool(self._needed) and not tabled)

    def join(self) -> _Join:
        single: dict[str, int] = {}
        blends: dict[str, tuple[Ints, Floats]] = {}
        faults, moved = [], list[tuple[TargetSeries, Ints, Floats, list[int]]]()
        for series in self._series:
            needed = [row.name for row in series.rows if row.name in self._needed]
            try:
                match = self._match(series)
            except Unjoinable as error:
                if needed:
                    faults.append(JoinFault(str(error), "wrong"))
                continue
            observed = {row.name for row in series.rows if not row.is_gap}
            served = match or Match()
            single |= {name: each for name, each in served.single.items() if name in observed}
            blends |= {name: each for name, each in served.blends.items() if name in observed}
            moved += [(series, *each) for each in served.moved]
            if needed and served.moved:
                blends[beyond_name(series.name)] = served.moved[0][0][:1], np.ones(1)
            if needed:
                self._notices += [Notice(text, series.name, text) for text in served.notices]
            if unmet := [name for name in needed if name not in single and name not in blends]:
                faults.append(self._lacking(series, unmet, match))
        kept, names = self._passed_on(single, blends)
        named = dict(zip(kept, names, strict=True))
        courses = (_course(named, *each) for each in moved)
        order = ("wrong", "absent", "short")
        fault = min(faults, key=lambda each: order.index(each.kind), default=None)
        parts = self._lookup.leaves
        read = [place for place, part in enumerate(parts) if part in self._lookup.read]
        return _Join(
            ResultLayout((*names, *blends), fault, tuple(self._notices), tuple(courses)),
            None if kept == list(range(len(self._given))) else np.array(kept, dtype=np.int64),
            _packed(list(blends.values())) if blends else None,
            read,
            [copy.deepcopy(each) for each in _labels(parts, read)],
        )

    def _passed_on(
        self, single: dict[str, int], blends: dict[str, Any]
    ) -> tuple[list[int], list[str]]:
        """The elements to pass on, and their names. One that serves several targets is repeated."""
        serving = {element: name for name, element in reversed(single.items())}
        taken = {*single, *blends, *self._needed}
        kept, names = [], []
        for element, name in enumerate(self._names):
            if element in serving:
                name = serving[element]
            elif name is None:
                continue
            else:
                while name in taken:
                    name += " (again)"
                taken.add(name)
            kept.append(element)
            names.append(name)
        further = {name: element for name, element in single.items() if serving[element] != name}
        return [*kept, *further.values()], [*names, *further]

    def _match(self, series: TargetSeries) -> Match | None:
        """Match a series with its output, or give None if the result has no such output."""
        if not series.is_keyed and series.align == "exact":
            return self._by_name(series)
        found = self._find(series)
        if not series.rows[0].inline or series.align != "exact":
            return None if found is None else self._joined(series, found)
        # Labels from a dict or a Series may also be positions, or parts of an output's name.
        direct = self._direct(series)
        if found is None:
            places = {row.name: self._places.get(",".join(row.labels)) for row in series.rows}
            single = direct.single or {name: at for name, at in places.items() if at is not None}
            return Match(single) if single else None
        whole = all(row.is_gap or row.name in direct.single for row in series.rows)
        if (found.has_bare_axis or not found.columns) and (direct.single or found.leaf.is_counted):
            direct.hint = f"It has {len(found):,} values without keys, which count from 0."
            return direct
        labelled = found.leaf.index is not None and len(found.columns) == len(series.columns)
        try:
            match = self._joined(series, found)
        except Unjoinable as error:
            if not (whole and labelled):
                raise
            direct.notices.append(f"{series.name} was matched by its labels alone. {error}")
            return direct
        blank = [row.name for row in series.rows if labelled and not all(row.labels)]
        match.single |= {name: direct.single[name] for name in blank if name in direct.single}
        return match

    def _joined(self, series: TargetSeries, found: FoundOutput) -> Match:
        pooled = series.pooled()
        theirs = {heading(name) for name, _ in found.columns}
        if (
            not pooled.columns
            and len(found) == 1
            and theirs.isdisjoint(map(heading, series.columns))
        ):
            match = Match({row.name: int(found.elements[0]) for row in series.rows})
        elif found.columns and not found.has_bare_axis:
            return self._by_key(series, found)
        elif pooled.columns:
            match = self._without_keys(pooled, found)
        else:
            return self._without_keys(series, found)
        lacking = [name for name in series.columns if name not in pooled.columns]
        match.notices += repeat_notices(series.name, lacking if series.rows[1:] else [])
        return match

    def _find(self, series: TargetSeries) -> FoundOutput | None:
        return self._lookup.find(series.name, len({each.name for each in self._series}) == 1)

    def _by_key(self, series: TargetSeries, found: FoundOutput) -> Match:
        match = by_key(series, found)
        # Elements that already bear their targets' names stay as they are named.
        spelled = all(self._given[element] == name for name, element in match.single.items())
        if not (spelled and found.leaf.index is not None and series.align == "exact"):
            name_series(series, found, match.paired, self._names)
        return match

    def _direct(self, series: TargetSeries) -> Match:
        """Match the elements whose names are already the targets' own."""
        for row in series.rows:
            if row.name in self._twice:
                raise Unjoinable(
                    f"The model's output has {row.name} twice. Return one value for each key."
                )
        places = self._places
        return Match({row.name: places[row.name] for row in series.rows if row.name in places})

    def _by_name(self, series: TargetSeries) -> Match | None:
        """Match targets that have no keys, by their names or else by their positions."""
        match, leaf = self._direct(series), self._leaves.get(series.name)
        whole = len(match.single) == len(series.rows)
        if not series.columns:
            return match if whole else self._scalar(series)
        if leaf and (whole or (match.single and leaf.index is None)):
            self._note_positions(series, leaf.shape, leaf, leaf.index is None)
            match.hint = f"It has {_count(leaf.shape)} values."
            return match
        if whole or (found := self._find(series)) is None:
            return match if match.single else None
        if series.shape and len(series.shape) == 1 and found.leaf.is_vector:
            if match.single and len(found) != len(series.rows):
                return match
            self._note_positions(series, (len(found),), found.leaf, True)
            places = found.elements.tolist()
            at = {row.name: int(row.labels[0]) for row in series.rows}
            single = {name: places[each] for name, each in at.items() if each < len(places)}
            hint = (
                f"It has {len(found):,} values."
                if found.leaf.shape
                else f"It has 1 value. {_OF_ONE_VALUE}"
            )
            return Match(single, hint=hint)
        if found.has_bare_axis or len(found.columns) < len(series.columns):
            match.hint = f"It has {_count(found.leaf.shape)} values."
            return match
        return self._by_key(series, found)

    def _scalar(self, series: TargetSeries) -> Match | None:
        """A vector of one value, or one row of a table, may serve a plain target."""
        leaf = self._leaves.get(series.name)
        if leaf is not None and math.prod(leaf.shape) == 1:
            return Match({series.name: int(self._lookup.elements[leaf][0])})
        found = self._lookup.find(series.name)
        if found is None or not (leaf or found.leaf.in_table or found.leaf.shape):
            return None
        if len(found) == 1:
            return Match({series.name: int(found.elements[0])})
        if not leaf and not any(text for _, labels in found.columns for text in labels):
            raise Unjoinable(f"The model's output has {series.name!r} twice. Return it once.")
        return Match(
            hint=f"It has {len(found):,} values of that name. If a table of targets says which is "
            "meant, name those columns in `keys`."
        )

    def _note_positions(
        self, series: TargetSeries, shape: tuple[int, ...], leaf: Leaf, by_position: bool
    ) -> None:
        """Warn where a match by position may have been a mistake."""
        name, keys = series.name, self._lookup.key_names(leaf)
        if keys and shape and (by_position or series.shape):
            how = "by position" if by_position else "to the labels 0, 1, 2 and so on"
            text = (
                f"The targets {name} have no keys, so they are matched {how}, although the output "
                f"has keys ({listed(keys)}). {_REMEDY}"
            )
            self._notices.append(Notice("keys", name, text))
        if series.shape and math.prod(shape) > len(series.rows):
            text = (
                f"The output {name} has {_count(shape)} values and its targets have "
                f"{_count(series.shape)}, so only the first ones are compared. An ODE solver's "
                "extra row for time 0 is the usual cause, and shifts the whole fit. Return only "
                "the values that were observed, or give both sides a key such as `day`: `align` "
                "can then also sum or interpolate a finer output."
            )
            self._notices.append(Notice("length", name, text))

    def _without_keys(self, series: TargetSeries, found: FoundOutput) -> Match:
        """Match targets that have keys with an output that has only positions."""
        name, key = series.name, series.columns[0] or "key"
        line, count = series.line, len(series.rows)
        is_vector = len(series.columns) == 1 and found.leaf.is_vector
        is_vector &= all(len(set(labels)) == 1 for _, labels in found.columns)
        if is_vector and (found.leaf.is_counted or series.timing) and line and not line.dated:
            counted = ("", [str(place) for place in range(len(found))])
            match = self._by_key(series, FoundOutput(found.elements, [counted], found.leaf))
            has = "only pandas' own index" if found.leaf.is_counted else "no keys"
            if not series.shape:
                match.notices.append(
                    f"The output {name} has {has}, so its first value is taken for {key} 0. "
                    f"{'Name the' if found.leaf.is_counted else 'Give it an'} index to confirm it."
                )
            return match
        # Each row has a value of its own, or else repeated observations share that of their key.
        places: dict[object, int] = {}
        keys = range(count) if len(found) == count else [row.labels for row in series.rows]
        taken = [places.setdefault(each, len(places)) for each in keys]
        firsts, count = np.unique(taken, return_index=True)[1], len(places)
        in_order = line is None or bool((np.diff(line.places[firsts]) >= 0).all())
        if not (is_vector and in_order and series.align == "exact"):
            raise Unjoinable(
                f"The output {name} has {len(found):,} values without keys, so they cannot be "
                f"joined to its {count:,} targets by {listed(filter(None, series.columns)) or key}"
                ". Return a DataFrame with those columns, or a Series with that index."
            )
        if len(found) != count:
            return Match(
                hint=f"It has {len(found):,} values without keys, against {count:,} rows of "
                "targets. An ODE solver's extra row for time 0 is the usual cause. Return a "
                f"DataFrame with a column {key!r}, or a Series with that index."
            )
        text = (
            f"The output {name} has no keys, so its {count:,} values are matched with the targets "
            f"in order, from {series.rows[0].name}. Return them with their {key} to be sure."
        )
        names = (row.name for row in series.rows)
        return Match(dict(zip(names, found.elements[taken].tolist(), strict=True)), notices=[text])

    def _lacking(self, series: TargetSeries, unmet: list[str], match: Match | None) -> JoinFault:
        """Say which targets were not served, and whether another run might serve them."""
        said = f"The model does not return the target {listed(map(repr, unmet), 4)}."
        if match is not None:
            some = match.single or match.blends or not series.is_keyed
            return JoinFault(f"{said} {match.hint}".strip(), "short" if some else "absent")
        sought = {each.name for each in self._series}
        outputs = [leaf for leaf in self._lookup.numeric if not self._lookup.is_key(leaf)]
        names = (name for leaf in outputs for name in self._lookup.names_in(leaf))
        offered = list(dict.fromkeys(names))
        spare = [name.lower() for name in offered if name not in sought]
        # Another output of nearly this name is a slip of the keyboard, and no luck of the draw.
        slip = difflib.get_close_matches(series.name.lower(), spare, 1, 0.75)
        # One misspelt row of a table resembles an output that the other rows use.
        advice = suggest(series.name, [name for name in offered if name not in sought or not slip])
        own = (leaf for leaf in self._lookup.leaves if leaf.path[-1:] == (series.name,))
        if (text := next((leaf for leaf in own if leaf.values is None), None)) is not None:
            advice = f"It gives {text.cells!r:.60} there. Return numbers, without quotes."
        elif series.name.partition("[")[0] in offered:
            advice += f" {_OF_ONE_VALUE}"
        elif series.is_keyed and not series.rows[0].inline:
            advice += " To leave a column of the targets out, name the others in `fit`."
        # A long table that ends early may have no row of a name.
        by_luck = not self._given or any(map(self._lookup.is_long, self._lookup.numeric))
        return JoinFault(f"{said} {advice}", "absent" if by_luck and not slip else "wrong")


def _course(
    names: dict[int, str], series: TargetSeries, elements: Ints, times: Floats, rows: list[int]
) -> TimeCourse:
    assert series.line and series.timing
    rows, ends = [at for at in rows if not series.rows[at].is_gap], series.line.places
    starts = ends if series.align == "interpolate" else periods_of(series).starts
    return TimeCourse(
        outputs=tuple(names[each] for each in elements.tolist()),
        times=tuple(times.tolist()),
        targets=tuple(series.rows[at].name for at in rows),
        starts=tuple(starts[rows].tolist()),
        ends=tuple(ends[rows].tolist()),
        align=series.align,
        timing=series.timing,
        beyond=beyond_name(series.name),
    )


def _count(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape or (1,)))


def _packed(blends: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats, Ints]:
    elements, weights = zip(*blends, strict=True)
    starts = np.cumsum([0, *map(len, elements[:-1])])
    return np.concatenate(elements), np.concatenate(weights), starts
