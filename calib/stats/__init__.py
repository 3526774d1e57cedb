"""Statistics that know nothing of models: weighted samples, chains and mixtures."""
