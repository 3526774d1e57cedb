"""A user's own model: a Python function, or a command in any language."""
