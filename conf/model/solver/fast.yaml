_target_: lrtorch.solvers.Admm
mu: 0.1
growth: 1.5
tol: 1.0e-2
max_iter: 60
