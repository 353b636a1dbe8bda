# Longer steps than patches, which the reweighted model takes at no cost in accuracy.
_target_: lrtorch.solvers.Admm
mu: 100.0
growth: 2.0
tol: 1.5e-2
max_iter: 40
