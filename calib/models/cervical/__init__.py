"""HPV and cervical cancer in one country's women, after RTI International's cervical-cancer-abm."""

from calib.models.cervical.settings import Cervical

__all__ = ["Cervical"]
