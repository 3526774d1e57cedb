"""The samplers that lower an ABC tolerance by generations, for `smc` and the pilot of `mcmc`.

Start with `sampler`, which chooses between importance weights (`population`) and resampling with
Markov moves (`resample_move`). Both follow a `schedule`.
"""
