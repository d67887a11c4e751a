"""What the notebooks and tests share: dense references, and a record of claims and figures."""
