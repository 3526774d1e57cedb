"""Fit simulation models to data."""
