"""The parts from which strategies are built, each written once.

| File | Job |
|---|---|
| `particles.py` | Weighted particles, which every sampler holds its state in |
| `proposals.py` | Draws from a proposal, and queues the runs |
| `importance.py` | The pool that weighs runs from many proposals as one sample |
| `known.py` | Lets reused runs join that pool, and says where they have not been |
| `climbs.py` | Finds a posterior's modes by local optimisation from many starts |
| `averaging.py` | A view of a search in which each evaluation is the mean of several runs |
| `metropolis.py` | The Metropolis step |
| `tempering.py` | Tempered SMC, with interchangeable moves |
| `centring.py` | A hierarchy's centred coordinates, in which those moves are made by turns |
| `surrogate/` | The loop of the strategies with a surrogate, and Gaussian processes |
| `replay.py`, `packing.py` | Let a resumed search skip its costly steps, whose results are stored |
| `budget.py`, `designs.py` | Spending runs, and Latin hypercubes |
| `noise.py`, `median_run.py` | Whether a model has noise, and which run stands for its set |
| `prior.py` | What constraints and penalties do to the prior |
| `history.py` | The chart of a sampler's progress |
| `view.py`, `observing.py` | Views of a search, such as one whose runs are observed with noise |
"""
