"""Names in scripts that matplotlib's own font lacks."""

import warnings

import pytest
from matplotlib import font_manager, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import calib
from calib.problem.findings import Chart, Mark, Panel, Section
from calib.report import fonts
from calib.report.page import Page, publish

NOWHERE = "rate \U0003134a"
"""The last of Unicode's rarest Chinese characters, which no usual font has."""


def chart_of(name):
    panel = Panel([Mark("bars", [0, 1], [1, 2], label=name)], x_label="β", x_ticks=["all", name])
    return Chart("bars", "Rates", [panel])


def test_another_font_draws_what_the_usual_one_lacks():
    script_g = "\N{SCRIPT SMALL G}"
    families = fonts.families_for(chart_of(script_g))
    with rc_context({"font.family": families}), warnings.catch_warnings(action="error"):
        figure = Figure()
        figure.text(0, 0, script_g)
        FigureCanvasAgg(figure).draw()

    assert len(families) == 2 and families[1] in font_manager.get_font_names()
    assert not fonts.font_warnings([Section("", [chart_of(script_g)])])


def test_a_name_that_no_font_has_becomes_a_number_with_a_key(tmp_path):
    (panel,) = fonts.with_stand_ins(chart_of(NOWHERE))[0].panels
    publish(Page("", "", {}, [], [], [Section("", [chart_of(NOWHERE)])]), tmp_path)

    assert (panel.x_ticks, panel.marks[0].label, panel.x_label) == (["all", "[1]"], "[1]", "β")
    assert f"[1] is {NOWHERE}" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("undrawn")
def test_a_study_warns_of_such_a_name(tmp_path):
    options = {"budget": 300, "strategy": "bayes", "workers": 0, "out": tmp_path}
    targets = {"y": {"value": 0.5, "se": 0.1}}
    with pytest.warns(UserWarning, match=f"font.*{NOWHERE}"):
        calib.calibrate(lambda p: {"y": p[NOWHERE]}, {NOWHERE: (0, 1)}, targets, **options)
