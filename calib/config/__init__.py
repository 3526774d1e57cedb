"""Turns what a user declares, in YAML or in Python, into a validated plan."""
