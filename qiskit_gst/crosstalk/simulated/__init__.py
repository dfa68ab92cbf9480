"""A simulator with crosstalk. It shares no numerics with the estimator that it tests."""
