"""Input checks, operators, factorizations and parallelism. Nothing here knows of the paper."""
