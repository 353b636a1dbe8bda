# Longer steps than fast, which bfmn takes at little cost in accuracy.
_target_: lrtorch.solvers.Admm
mu: 0.08
growth: 3.0
tol: 5.0e-2
max_iter: 60
