"""A user's own model: a Python or R function, a command, or one that runs elsewhere."""
