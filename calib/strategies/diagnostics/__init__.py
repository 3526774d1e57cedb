"""Strategies that fit nothing, and help a user to choose a study's settings."""
