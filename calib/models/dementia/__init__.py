"""Nursing-home stays of people with dementia.

This is the microsimulation of Shewmaker, Chrysanthopoulou, Iskandar, Lake and Jutkowitz (2022,
Medical Decision Making), "Microsimulation model calibration with approximate Bayesian computation
in R: a tutorial". The paper's coefficients were not available, so calib's are partly fitted to its
predictions and partly assumed. docs/studies/dementia.md says which.

Open `settings.py` first. `cohort.py` draws the people and reads the targets, `microsim.py`
simulates them, and `report.py` sets the fit beside the paper's.
"""

from calib.models.dementia.settings import Dementia

__all__ = ["Dementia"]
