"""How probable the observed values are, given what the model returns."""
