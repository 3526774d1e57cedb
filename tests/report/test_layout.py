import io

import numpy as np
import pytest
from PIL import Image

from calib.problem.findings import Chart, Mark, Panel
from calib.report.charts import draw

NAMES = [f"{'W' * length} name" for length in (30, 2, 12, 1, 20)]
LINE = [Mark("line", range(5), [1, 3, 2, 5, 4], label="a line")]
PANELS = {
    "slanted": Panel(LINE, "A title\nof two lines", "across", "up", x_ticks=NAMES),
    "named rows": Panel([Mark("points", [1, 2, 3, 4, 5], range(5))], y_ticks=NAMES),
    "large": Panel([Mark("line", [0, 4e6], [0, 3e9])], y_label="a long label " * 4),
    "dates": Panel([Mark("line", [20000, 20090], [1e-5, 1])], x_dates=True, y_log=True),
    "image": Panel([Mark("image", y=np.eye(5) * -123456, label="error")], y_ticks=NAMES),
}


@pytest.mark.parametrize("name", PANELS)
def test_no_label_is_cut_off_at_the_edge(name):
    chart = Chart("chart", "A title " * 20, [PANELS[name]] * 2, columns=2)
    pixels = np.asarray(Image.open(io.BytesIO(draw(chart))).convert("L"))

    assert pixels.min() == 0
    assert pixels[[0, -1]].min() == pixels[:, [0, -1]].min() == 255
