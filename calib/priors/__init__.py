"""Parameters, their prior distributions and constraints, and the space that they span."""
