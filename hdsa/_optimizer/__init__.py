"""From a model to its optimum, and to the sensitivity there."""
