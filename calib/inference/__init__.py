"""The parts from which strategies are built, each written once."""
