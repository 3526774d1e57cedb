"""Influenza by age and region: a deterministic metapopulation model of hospital admissions.

This is the CLT base model (RemyFP/CLT_BaseModel) with one risk group, and its studies follow
paul821/clt-calibration-pipeline. docs/studies/flu.md states the equations. *IHR* is the infection
hospitalisation ratio: admissions per symptomatic infection.

Open `model.py` first for the parameters and the kernel, and `solver.py` for the equations.

- `area.py` reads the file that describes the regions and the disease.
- `reading.py` reads tables by time, region and age, and `series.py` puts them on the calendar.
- `data.py` chooses what is fitted, and makes synthetic data.
- `starts.py` gives the default priors and starting values, and `loss.py` the weights and penalties.
- `settings.py` builds all that from the config.
- `report.py`, `charts.py` and `forecast.py` describe a finished study.
"""

from calib.models.metapop.settings import Metapop

__all__ = ["Metapop"]
