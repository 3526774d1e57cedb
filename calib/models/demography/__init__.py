"""A microsimulation of people in households, whose intercepts are calibrated year by year.

This is the model of DEMOS, the demographic microsimulator of the Alliance for Sustainable Energy,
and it reads DEMOS's own files. Logits decide who works, marries, divorces, leaves home, dies and
gives birth. Calibration shifts their intercepts until expected totals match observed ones.

Open `model.py` first for the loop over years, and then `steps.py` for what happens in each.

- `settings.py` builds a `Specification` (`specification.py`) from the config.
- `demos.py`, `coefficients.py` and `inputs.py` read DEMOS's config, the models and the tables.
- `population.py` holds the people, and `variables.py` computes the models' covariates.
- `totals.py` gives expected totals as functions of the shifts. `calib.intercepts` uses it too.
- `report.py` describes a finished study.
"""

from calib.models.demography.settings import Demography

__all__ = ["Demography"]
