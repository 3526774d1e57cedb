"""Runs simulations: the evaluator, its seeds and ledger, and the backends."""
