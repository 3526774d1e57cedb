"""Ways to search a problem. Each is a settings class with a `run` method."""
