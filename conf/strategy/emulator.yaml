name: emulator
_target_: calib.strategies.surrogates.emulator.Emulator
about: A posterior, or a best fit, from a few hundred runs. The first choice for a slow model.
_purpose_: A posterior
_method_: Gaussian-process emulation in waves, checked against new runs of the model
