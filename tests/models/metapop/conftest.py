import json

import numpy as np
import pandas as pd
import pytest
import yaml

from calib.locations import SHIPPED
from calib.models.metapop import Metapop
from calib.models.metapop.area import area_of
from calib.models.metapop.model import ParameterLayout


class Case:
    """A shipped area to edit, simulate, save and load."""

    def __init__(self, folder, name="two_region", **changes):
        self.folder = folder
        self.content = yaml.safe_load((SHIPPED / "flu" / f"{name}.yaml").read_text()) | changes

    @property
    def area(self):
        return area_of(self.content, "the test")

    def admissions(self, days=None, offset=0):
        """Axes: day, region, age."""
        layout = ParameterLayout(self.area)
        given = layout.given(offset)
        values = np.concatenate([given[group] for group in layout.groups])
        return layout.admissions(values, np.arange(days or layout.area.days)[:, None])

    def wide(self, values):
        area = self.area
        columns = [f"{region}:{age}" for region in area.regions for age in area.ages]
        table = pd.DataFrame(values.reshape(len(values), -1), columns=columns)
        return table.reset_index(names="day")

    def weekly(self, values):
        """A long table of the whole weeks from Sunday to Saturday."""
        table = self.wide(values).melt("day", var_name="series")
        table["date"] = pd.Timestamp(self.area.start_date) + pd.to_timedelta(table.pop("day"), "D")
        table[["location", "age_group"]] = table.pop("series").str.split(":", expand=True)
        keys = [pd.Grouper(key="date", freq="W-SAT"), "location", "age_group"]
        return table.groupby(keys)["value"].sum(min_count=7).dropna().reset_index()

    def save(self, table, name="observed.csv", **options):
        table.to_csv(self.folder / name, index=False, **options)
        return self.folder / name

    @property
    def inputs(self):
        (self.folder / "inputs.json").write_text(json.dumps(self.content, default=str))
        return self.folder / "inputs.json"

    def load(self, **settings):
        return Metapop(inputs=self.inputs, **settings).load(0)


@pytest.fixture
def case(tmp_path):
    return lambda name="two_region", **changes: Case(tmp_path, name, **changes)
