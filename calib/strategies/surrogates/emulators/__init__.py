"""Emulators of a model's outputs.

Start with `waves`, which holds the runs, refits the emulators after each wave, and validates them.
`fitting` makes a `fitted` emulator, on the scales of `links`. `misfit` compares outputs with the
data, and `acquisition` chooses points with an emulator.
"""
