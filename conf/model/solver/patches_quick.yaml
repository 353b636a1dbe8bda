# Longer steps than patches, which the reweighted model takes at no cost in accuracy.
_target_: lrtorch.solvers.Admm
mu: 200.0
growth: 1.8
tol: 1.0e-2
max_iter: 40
