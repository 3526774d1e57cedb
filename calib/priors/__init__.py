"""Parameters, their prior distributions and constraints, and the space that they span.

Start with `parameters` and `space`. Every prior is a map from independent uniform coordinates,
which is all that a strategy needs of it.

- `univariate`, `joint` and `ordering`: priors of one parameter, of several, and of rising values. -
`mixture_prior` and `smoothing`: a mixture as a prior, and one that is fitted to an earlier
posterior. - `dependence`: which free parameters of a stage must be drawn together. - `scores` and
`constraint_transform`: the coordinates of the samplers, and of the optimisers. - `expressions`: the
formulas of constraints and derived parameters. - `arguments`: parameter sets in the form that a
user's function gets.
"""
