"""Beyond the paper: the weights as a prior, the risk under it, and the posterior after runs."""
