# Three iterations, which are enough to rank candidates.
_target_: lrtorch.solvers.Admm
mu: 600.0
growth: 4.0
tol: 0.0
max_iter: 3
