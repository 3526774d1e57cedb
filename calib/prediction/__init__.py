"""Runs scenarios over a study's calibrated sets, and reports what they predict."""
