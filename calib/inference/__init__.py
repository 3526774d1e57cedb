"""The parts from which strategies are built, each written once.

- `particles`: weighted particles, which every sampler holds its state in. - `proposals`: draws from
a proposal, and queues the runs. - `importance`: the pool that weighs runs from many proposals as
one sample. - `known`: lets reused runs join that pool. - `metropolis` and `tempering`: the
Metropolis step, and tempered SMC with interchangeable moves. - `surrogate`: the loop of the
strategies with a surrogate, and Gaussian processes. - `budget`, `designs`, `noise`, `prior` and
`history`: spending runs, Latin hypercubes, detecting noise, the constrained prior, and the chart of
a sampler's progress. - `view` and `observing`: views of a search, such as one whose runs are
observed with noise.
"""
