"""Strategies that learn a Gaussian process emulator of a slow model's outputs.

`emulator` gives a `posterior` or a `best_fit`, from the waves of a `sequential_design`.
`history_matching` gives the `region` that the targets cannot rule out. Both follow
`calib.inference.surrogate.loop`, and both fit the emulators of the package `emulators`.
"""
