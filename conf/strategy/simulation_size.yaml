name: simulation_size
_target_: calib.strategies.diagnostics.simulation_size.SimulationSize
about: How many people and repeats a noisy simulation needs.
_purpose_: Exploring and checking
_method_: repeated simulation at several sizes
