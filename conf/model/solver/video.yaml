# A few long steps, which are enough to rank candidates.
_target_: lrtorch.solvers.Admm
mu: 600.0
growth: 4.0
tol: 5.0e-2
max_iter: 12
