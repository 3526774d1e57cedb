"""What a report shows of a posterior."""

import numpy as np

from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Posterior


def describe_posterior(problem: Problem, posterior: Posterior) -> Findings:
    return Findings({"effective_sample_size": float(1 / np.square(posterior.weights).sum())})
