"""Train a model and its proposal: the problem, its optimisers, its device and its engines."""
