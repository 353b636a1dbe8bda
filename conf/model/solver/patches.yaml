# For patch matrices. It skips the first steps, in which nothing passes the threshold.
_target_: lrtorch.solvers.Admm
mu: 100.0
growth: 1.5
tol: 1.0e-2
max_iter: 40
