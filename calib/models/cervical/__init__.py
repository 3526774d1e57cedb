"""The natural history of HPV and cervical cancer in one country's women.

This is the model of RTI International's cervical-cancer-abm, with the transition rates of
Goldhaber-Fiebert et al. (2007, Population Health Metrics). Its parameters multiply those rates:
*standard multipliers* act at all ages, and *curve multipliers* in one age group each.

Open `settings.py` first, and then `natural_history.py` for the states and transitions.

- `country.py` reads a country's tables, and `model.py` turns them into the kernel.
- `cohort.py` solves for expected values, and `microsim.py` simulates single women.
- `simd.py` lets the solvers work on the four strains at once.
- `targets.py` orders the targets into series by age, and scores a fit.
- `report.py` and `charts.py` describe a finished study.
"""

from calib.models.cervical.settings import Cervical

__all__ = ["Cervical"]
