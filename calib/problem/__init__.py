"""What is fitted: parameters, targets, distances and the model protocol."""
