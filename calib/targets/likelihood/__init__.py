"""How probable the observed values are, given what the model returns.

A `likelihood` is a product of `terms`, each for targets that share one of the `families`.
`building` makes it from what the study says, `unused` warns of what it then ignores, and
`observations` draws new data for a prediction.
"""
