"""Shifts and stretches an output in time, and reads it off at its targets' times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.model import Batch
from calib.targets.targets import Alignment, Timing

_STILL_MATTERS = 0.05
"""If an output begins or ends below this share of its peak, what lies beyond hardly counts."""


class TimeCourse(NamedTuple):
    """One group of a series of outputs, and the targets that are read off from it."""

    outputs: tuple[str, ...]
    times: tuple[float, ...]
    """The outputs' times, in rising order."""
    targets: tuple[str, ...]
    starts: tuple[float, ...]
    ends: tuple[float, ...]
    """`starts` and `ends` are those of the targets' periods."""
    align: Alignment
    timing: Timing
    beyond: str
    """The output that counts the targets for which the model's times do not reach."""


def beyond_name(series: str) -> str:
    """The name of the output that counts a series' targets beyond the model's times."""
    return f"{series} beyond the output"


def retime(
    courses: Sequence[TimeCourse], names: Sequence[str], values: Floats, sets: Batch
) -> None:
    """Fill in the targets' columns of `values`, which has a row for each of the `sets`."""
    places = {name: place for place, name in enumerate(names)}
    values[:, [places[each.beyond] for each in courses if each.beyond in places]] = 0
    for course in courses:
        shift, stretch = (
            sets.columns((each,)) if isinstance(each, str) else np.full((len(sets), 1), each)
            for each in course.timing
        )
        outputs = values[:, [places[name] for name in course.outputs]]
        with np.errstate(all="ignore"):
            seen, beyond = read_off(course, outputs, shift, stretch)
        values[:, [places[name] for name in course.targets]] = np.where(stretch > 0, seen, np.nan)
        if course.beyond in places:
            values[:, places[course.beyond]] += beyond


def read_off(
    course: TimeCourse, outputs: Floats, shift: Floats, stretch: Floats
) -> tuple[Floats, Ints]:
    """The targets' values, and how many of them lie beyond an end of the output, which is held.

    For a sum or a mean, each output is spread over the step that ends at it.
    """
    times = np.array(course.times)
    if course.align != "interpolate" and len(times) > 1:
        edges = np.append(2 * times[0] - times[1], times)
    else:
        edges = times if len(times) > 1 else np.append(times - 1, times)
        outputs = outputs if len(times) > 1 or course.align != "interpolate" else outputs[:, [0, 0]]

    def steps(seen: tuple[float, ...]) -> Floats:
        """How many of the output's steps have passed when these times are seen."""
        own = times[0] + (np.array(seen) - times[0] - shift) / stretch
        step = np.clip(np.searchsorted(edges, own) - 1, 0, len(edges) - 2)
        passed = step + (own - edges[step]) / np.diff(edges)[step]
        return np.where(np.isfinite(passed), passed.round(12), 0)

    first, last, count = steps(course.starts), steps(course.ends), len(edges) - 1
    matter = np.abs(outputs[:, [0, -1]]) > _STILL_MATTERS * np.abs(outputs).max(axis=1)[:, None]
    beyond = ((first < 0) & matter[:, :1]) | ((last > count) & matter[:, 1:])
    if course.align == "interpolate":
        step, share = _step_and_share(np.clip(last, 0, count), count)
        before, after = (np.take_along_axis(outputs, step + each, 1) for each in (0, 1))
        return (1 - share) * before + share * after, beyond.sum(axis=1)
    if course.align == "sum":
        return _between(outputs, first.clip(0), last.clip(0)), beyond.sum(axis=1)
    return _between(outputs, first, last) / (last - first), beyond.sum(axis=1)


def _step_and_share(passed: Floats, count: int) -> tuple[Ints, Floats]:
    step = np.clip(np.ceil(passed) - 1, 0, count - 1).astype(np.int64)
    return step, passed - step


def _between(outputs: Floats, first: Floats, last: Floats) -> Floats:
    """The sum over a stretch of steps. The first and last steps repeat beyond the ends."""
    (one, begun), (other, ended) = (_step_and_share(e, outputs.shape[1]) for e in (first, last))
    sums = np.cumsum(outputs, axis=1)
    at_one, at_other = (np.take_along_axis(outputs, each, 1) for each in (one, other))
    inner = np.take_along_axis(sums, np.maximum(other - 1, one), 1)
    inner -= np.take_along_axis(sums, one, 1)
    # In this form, rounding cannot make a sum of counts negative.
    several = (1 - begun) * at_one + inner + ended * at_other
    return np.where(one == other, (ended - begun) * at_one, several)
