import pytest

import calib


@pytest.fixture
def fit():
    """Runs a model whose outputs are given, and gives the Result."""

    def run(output, targets, **options):
        options = {"strategy": "random", "budget": 2, "workers": 0, **options}
        model = output if callable(output) or isinstance(output, calib.Function) else None
        return calib.calibrate(model or (lambda params: output), {"x": (0, 1)}, targets, **options)

    return run


@pytest.fixture
def simulated(fit):
    def run(*given, **options):
        return fit(*given, **options).fit.set_index("name")["simulated"].to_dict()

    return run


@pytest.fixture
def said(fit):
    """The warnings about how the outputs were read."""

    def run(*given, **options):
        warnings = fit(*given, **options).summary["warnings"]
        return " ".join(
            each for each in warnings if "far from" not in each.lower() and "converge" not in each
        )

    return run
