"""Joins a model's outputs to the targets by year, age, place or any other key.

docs/reference/targets.md gives the rules, and `join` applies them. For each `series` of targets,
`lookup` finds its output, and `matching` pairs their rows by their `labels`. `periods` and `timing`
align the two in time. Workers import this package, so it does without pandas.
"""
