import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.report.drawing import halves

SCRIPT = """
import os, sys
from calib.problem.findings import Chart, Mark, Panel
from calib.report import drawing

drawing._WORTH_SHARING, drawing.available_cores = 1, lambda: 2
if sys.argv[1] == "broken":
    drawing._draw_and_exit = lambda *_: os._exit(1)
if sys.argv[1] == "absent":
    del os.fork
draw, here = drawing.draw, []
drawing.draw = lambda chart: here.append(chart.name) or draw(chart)
charts = [
    Chart(name=name, title=name, panels=[Panel(marks=[Mark("line", [0, 1], [1, 2])])] * size)
    for name, size in zip("abc", (1, 2, 1))
]
print([draw(each) for each in charts] == drawing.draw_all(charts), *here)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is drawing shared")
@pytest.mark.parametrize(
    ("helper", "printed"), [("sound", "True b"), ("broken", "True b a c"), ("absent", "True a b c")]
)
def test_a_second_process_changes_no_picture_even_if_it_fails(helper, printed):
    done = subprocess.run([sys.executable, "-c", SCRIPT, helper], capture_output=True, text=True)
    assert done.stdout.strip() == printed, done.stderr


@given(st.lists(st.integers(0, 50), min_size=1))
def test_halves_hold_everything_once_and_differ_by_one_item_at_most(sizes):
    one, other = halves(sizes)

    assert sorted(one + other) == list(range(len(sizes)))
    assert abs(sum(sizes[e] for e in one) - sum(sizes[e] for e in other)) <= max(sizes)
