"""Reads parameters and their priors as users declare them. Start with `declarations.py`.

| File | Job |
|---|---|
| `declarations.py` | The keys of one parameter, and the `Parameter` that they make |
| `shorthands.py`, `table.py` | Turn short forms and spreadsheets into those keys |
| `distributions.py` | Makes a prior of a distribution, given as an object or as text |
| `named_arguments.py` | Reads a prior whose arguments name other parameters |
| `pairing.py` | Pairs the vectors in an expression by their labels |
| `parents.py` | What is refused, or warned of, among priors that name parameters |
| `lengthening.py` | Gives priors to the elements that are added to a hierarchy or a walk |
| `r_conventions.py` | R's names for a distribution's arguments, and a warning for R's order |
| `elicitation.py` | Finds the distribution that has a paper's mean and interval |
| `vectors.py` | Expands one declaration into a vector's elements, with any joint prior |
| `posterior_as_prior.py` | Makes a prior of an earlier study's posterior |
| `building.py` | Applies all declarations to the model's own parameters, for one stage |
"""
