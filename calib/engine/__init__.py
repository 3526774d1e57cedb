"""Runs the simulations that a strategy asks for, and stores them. Start with `evaluator.py`.

| File | Job |
|---|---|
| `evaluator.py` | The `Search` that a strategy sees: limits, seeds and answers |
| `run_queue.py` | Takes each evaluation from the ledger or the workers, and keeps them in order |
| `dispatch.py` | Splits batches into chunks for the workers |
| `backends/` | Where a chunk runs: on threads, in processes or on Ray |
| `scoring.py` | Aligns outputs with the targets, and gives each run a distance or a failure |
| `ledger/` | The stored evaluations, which are also the checkpoint |
| `memo.py` | The stored results of a strategy's costly steps, which a replay skips |
| `progress.py` | The best run so far, its history, and notices for the user |
| `seeds.py` | The seed of each evaluation |
| `warm_start.py` | What precedes the strategy: reused runs, and a distance's pilot |
| `reproducibility.py` | Checks that one seed gives one result, and that a model has not changed |

An *evaluation* is one parameter set with its seed, numbered in the order of asking. A *chunk* is
the part of a batch that one worker runs in one go. A *block* is the rows of one call of a
vectorised model. *Auxiliary outputs* are those that a model returns beyond its targets.
"""
