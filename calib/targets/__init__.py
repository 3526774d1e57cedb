"""The observed data, and how a model's outputs are compared with them."""
