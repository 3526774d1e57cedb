import shutil

import numpy as np
import pandas as pd
import pytest

from calib.locations import SHIPPED
from calib.models.demography.coefficients import read_coefficients
from calib.models.demography.population import synthesise
from calib.models.demography.specification import MODULE_MODELS

CONFIG = """
random_seed = 1
base_year = 2010
forecast_year = 2012
calibrated_models_dir = "models"

[[tables]]
file_type = "csv"
table_name = "persons"
filepath = "persons.csv"
index_col = "person_id"

[[tables]]
file_type = "csv"
table_name = "observed_employment"
filepath = "workers.csv"
index_col = "year"

[[tables]]
file_type = "csv"
table_name = "observed_marrital_data"
filepath = "marital.csv"
index_col = "year"

[employment_module_config.simultaneous_calibration_config]
tolerance = 20

[hh_reorg_module_config.simultaneous_calibration_config]
tolerance = 40

[mortality_module_config.calibration_procedure]
procedure_type = "rmse_error"
tolerance = 0.5
observed_values_table = {file_type = "csv", table_name = "deaths", filepath = "deaths.csv", index_col = "year"}

[kids_moving_module_config]
calibration_target_share = 0.08
"""  # noqa: E501


class Project:
    """A small DEMOS project in a folder."""

    def __init__(self, folder):
        self.folder = folder
        self.words = ("experiment=demography", f"model.config={folder / 'demos.toml'}")

    def write(self, name, text):
        (self.folder / name).write_text(text, encoding="utf-8")

    def edit(self, name, old, new):
        text = (self.folder / name).read_text(encoding="utf-8")
        assert old in text
        self.write(name, text.replace(old, new, 1))

    def append(self, name, text):
        self.write(name, (self.folder / name).read_text(encoding="utf-8") + text)


@pytest.fixture(scope="session")
def shipped_models():
    names = [name for each in MODULE_MODELS.values() for name in each]
    return read_coefficients(SHIPPED / "demography" / "coefficients.csv", names)


@pytest.fixture(scope="session")
def template(tmp_path_factory, shipped_models):
    project = Project(tmp_path_factory.mktemp("demos"))
    (project.folder / "models").mkdir()
    for name, model in shipped_models.items():
        project.write(f"models/{name}.yaml", model.shifted(np.zeros(len(model.outcomes))))
    people = synthesise(3000, np.random.default_rng(1)).assign(person_id=np.arange(3000))
    people.to_csv(project.folder / "persons.csv", index=False)
    married, divorced = (people["MAR"].eq(code).sum() for code in (1, 3))
    rows = [
        f"{2010 + year},1,{married + 30 * year}\n{2010 + year},3,{divorced + 10 * year}\n"
        for year in (1, 2)
    ]
    project.write("marital.csv", "year,MAR,count\n" + "".join(rows))
    project.write("workers.csv", "year,count\n2011,1480\n2012,1500\n")
    project.write("deaths.csv", "year,count,\n2011,20,\n2012,25,\n")
    project.write("demos.toml", CONFIG)
    return project.folder


@pytest.fixture
def project(template, tmp_path):
    return Project(shutil.copytree(template, tmp_path / "project"))


@pytest.fixture(scope="session")
def census(reference):
    return pd.read_csv(reference / "demography/data/acs_2011_sample/persons.csv")
