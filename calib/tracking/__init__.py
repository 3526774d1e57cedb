"""Copies output folders to MLflow."""
