"""Checks of a fit against its targets, whichever strategy found it."""
