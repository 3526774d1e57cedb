name: simulation_size
_target_: calib.strategies.aids.simulation_size.SimulationSize
about: An aid for noisy models. How many people and repeats a simulation needs.
