import warnings
from types import SimpleNamespace

import pytest

import calib
from calib.study import conclusion


@pytest.fixture
def diagnose(monkeypatch):
    """Runs a diagnostic on a vectorised function, and gives its summary and tables undrawn."""
    found, gather = [], conclusion._findings

    def noted(runner, fit, *rest):
        found.append(fit.main.outcome.findings)
        return gather(runner, fit, *rest)

    monkeypatch.setattr(conclusion, "_findings", noted)

    def run(strategy, model, parameters, targets, noisy=True, size=None, **settings):
        function = calib.Function(model, vectorized=True, noisy=noisy, size=size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            result = calib.calibrate(
                function, parameters, targets, strategy=strategy, workers=0, **settings
            )
        return SimpleNamespace(**result.summary, files=found[-1].files)

    return run
