name: history_matching
_target_: calib.strategies.surrogates.history_matching.HistoryMatching
about: The sets that the targets cannot rule out, or the targets that conflict. For a slow model.
_purpose_: Exploring and checking
_method_: history matching with Gaussian-process emulators (Andrianakis et al. 2015)
