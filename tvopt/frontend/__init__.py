"""The calls that take a cvxpy problem: solve one or many, explain and verify."""
