"""Parameters, their prior distributions and constraints, and the space that they span.

Start with `parameters.py` and `space.py`. Every prior is a map from independent uniform
coordinates, which is all that a strategy needs of it.

| File | Job |
|---|---|
| `univariate.py`, `joint.py` | Priors of one parameter, and of several |
| `conditional.py`, `hierarchy.py` | A prior that names other parameters, and all those of a stage |
| `formulas.py` | The expressions of a vector's elements, computed at once |
| `ordering.py` | Priors of values that must rise |
| `mixture_prior.py`, `smoothing.py` | A mixture prior, and one fitted to an earlier posterior |
| `dependence.py` | Which free parameters of a stage must be drawn together |
| `scores.py`, `constraint_transform.py` | The coordinates of the samplers, and of the optimisers |
| `expressions.py` | The formulas of constraints and derived parameters |
| `arguments.py` | Parameter sets in the form that a user's function gets |
"""
