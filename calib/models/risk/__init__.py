"""A rate that relative risks multiply, and the calibration constant that keeps its mean.

The method and the layout of the tables follow `vivarium_public_health`, of the Institute for Health
Metrics and Evaluation. A person's rate is rate × (1 − c) × Π relative risks, where the constant c
is the population attributable fraction. vivarium reads constants, and calib also computes them.

Open `constants.py` first for the arithmetic, which `calib.risk` makes public.

- `strata.py` reads tables by sex, age and year.
- `exposures.py` holds the risk factors, and the people who are exposed to them.
- `model.py` computes each stratum's constants, and has the kernel.
- `settings.py` builds all that from the config, and `report.py` describes a finished study.
"""

from calib.models.risk.settings import RiskModel

__all__ = ["RiskModel"]
