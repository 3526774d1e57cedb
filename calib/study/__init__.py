"""A study: its config, its stages and its output folder."""
