import shutil

import numpy as np
import pandas as pd
import pytest

from calib.locations import SHIPPED
from calib.models.cervical import Cervical
from calib.problem.model import Batch


class Folder:
    """A copy of Zambia, away from any rates table, to edit and load."""

    def __init__(self, path, country="zambia"):
        self.path = shutil.copytree(SHIPPED / "cervical" / country, path)

    def read(self, table):
        return pd.read_csv(self.path / f"{table}.csv", dtype={"strain": str})

    def write(self, table, rows):
        rows.to_csv(self.path / f"{table}.csv", index=False)

    def edit(self, table, change):
        self.write(table, change(self.read(table)))

    def load(self, **settings):
        return Cervical(inputs=self.path, **settings).load(seed=0)

    def simulate(self, values=None, seeds=(0,), size=None, **settings):
        """Outputs by seed and name, at the starting multipliers but for `values`."""
        blueprint = self.load(**settings)
        given = {each.name: each.start for each in blueprint.parameters} | (values or {})
        sets = np.tile(list(given.values()), (len(seeds), 1))
        outputs = blueprint.model.simulate(Batch(tuple(given), sets, np.array(seeds), size))
        return pd.DataFrame(outputs, columns=blueprint.model.outputs)


@pytest.fixture
def zambia(tmp_path):
    return Folder(tmp_path / "countries" / "my country")


@pytest.fixture
def usa(tmp_path):
    return Folder(tmp_path / "countries" / "usa", "usa")
