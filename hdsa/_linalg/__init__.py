"""Operators, factorizations and Krylov methods. Nothing of the paper."""
