"""Why the model fails, how the gates drift, and the error bars that hold all the same."""
