"""The shipped models, and the wrappers for a user's function or command."""
