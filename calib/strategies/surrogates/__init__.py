"""Strategies that learn a cheap stand-in for a slow model, and choose its next runs with it."""
