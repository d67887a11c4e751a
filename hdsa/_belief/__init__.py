"""What the user believes of the model's error: smooth weights, the risk and the update."""
