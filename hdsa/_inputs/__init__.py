"""Checks of what a user passes in: numbers, and functions. Nothing of the paper."""
