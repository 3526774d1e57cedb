"""What is special to a model and known to some strategy, such as the order of its curves."""

from calib.problem.constants import Constants
from calib.problem.steps import Steps
from calib.problem.totals import Schedule

Structure = Steps | Schedule | Constants
