"""A likelihood that networks learn from a noisy model's runs (Papamakarios et al. 2019)."""
