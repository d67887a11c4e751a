"""What the paper does not have: modes to a tolerance, the update, and parallel solves."""
