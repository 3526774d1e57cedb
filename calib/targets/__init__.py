"""The observed data, and how a model's outputs are compared with them. Start with `targets`.

- `outputs` takes a model's result apart, and `keyed` joins its numbers to the targets.
- `distances`, `likelihood` and `penalties` score them.
- `spacing` infers the period that each row of a table covers.
- `named_outputs` gives them to a user's own distance or likelihood.
- `jacobians` reads a model's own derivatives.
"""
