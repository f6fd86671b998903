"""Race tvopt against the solvers that cvxpy has: the method of `tvopt bench` and of our suites."""
