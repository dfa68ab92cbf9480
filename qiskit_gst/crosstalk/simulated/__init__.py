"""A simulator with crosstalk. It shares no numerics with the estimator, which it is used to test."""
