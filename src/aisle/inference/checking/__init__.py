"""`check_gradients`: experiments on a user's whole loss."""
