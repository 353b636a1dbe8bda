# Longer steps than fast, which bfmn takes at little cost in accuracy.
_target_: lrtorch.solvers.Admm
mu: 0.08
growth: 3.0
tol: 0.12
max_iter: 60
