"""What the strategies with a surrogate share: `emulator`, `history_matching` and `neural`.

A surrogate is a cheap stand-in for a slow model or for its likelihood. `loop` has the sequence of
fitting it and running the model where it suggests, on the runs that `training_runs` holds. The
other files are its building blocks.
"""
