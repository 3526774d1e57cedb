"""Turns a result into plots and one HTML page."""
