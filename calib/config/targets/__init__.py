"""Targets, likelihoods and distances, as users declare them."""
