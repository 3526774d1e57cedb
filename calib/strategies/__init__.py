"""The methods of search. Each is a settings class with a `run` method.

A file in conf/strategy/ gives each class its name, and says which module to open. The classes can
all be imported from here, and `strategy=SMC(adjust="linear")` does what `strategy="smc",
adjust="linear"` does. Each is loaded on first use, since some need heavy packages.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calib.strategies.abc.imabc import IMABC
    from calib.strategies.abc.mcmc import MCMC
    from calib.strategies.abc.rejection import Rejection
    from calib.strategies.abc.smc import SMC
    from calib.strategies.auto import Auto
    from calib.strategies.bayes import Bayes
    from calib.strategies.curves import Curves
    from calib.strategies.designs.confirm import Confirm
    from calib.strategies.designs.line import Line
    from calib.strategies.designs.space_filling import Grid, LatinHypercube, Random, Sobol
    from calib.strategies.diagnostics.coverage import Coverage
    from calib.strategies.diagnostics.pilot import Pilot
    from calib.strategies.diagnostics.sensitivity import Sensitivity
    from calib.strategies.diagnostics.simulation_size import SimulationSize
    from calib.strategies.intercept import Constant, Documented, Intercept, Newton
    from calib.strategies.neural.strategy import Neural
    from calib.strategies.optimisers import (
        Adam,
        BestOf,
        ConjugateGradient,
        Golden,
        Lbfgsb,
        LeastSquares,
        NelderMead,
    )
    from calib.strategies.optimisers.cmaes import Cmaes
    from calib.strategies.optimisers.tuning.tpe import Tpe
    from calib.strategies.optimisers.tuning.tune import Tune
    from calib.strategies.surrogates.emulator import Emulator
    from calib.strategies.surrogates.history_matching import HistoryMatching

__all__ = [
    "IMABC",
    "MCMC",
    "SMC",
    "Adam",
    "Auto",
    "Bayes",
    "BestOf",
    "Cmaes",
    "Confirm",
    "ConjugateGradient",
    "Constant",
    "Coverage",
    "Curves",
    "Documented",
    "Emulator",
    "Golden",
    "Grid",
    "HistoryMatching",
    "Intercept",
    "LatinHypercube",
    "Lbfgsb",
    "LeastSquares",
    "Line",
    "NelderMead",
    "Neural",
    "Newton",
    "Pilot",
    "Random",
    "Rejection",
    "Sensitivity",
    "SimulationSize",
    "Sobol",
    "Tpe",
    "Tune",
]


if not TYPE_CHECKING:
    # A type checker that saw this would accept any misspelt name.
    def __getattr__(name: str) -> Any:
        from calib import catalog

        if name not in __all__ or (kind := catalog.class_named("strategy", name)) is None:
            raise AttributeError(f"module 'calib.strategies' has no attribute {name!r}")
        return kind


def __dir__() -> list[str]:
    return __all__
