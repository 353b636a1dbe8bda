# Longer steps than fast, which bfmn takes at little cost in accuracy.
_target_: lrtorch.solvers.Admm
mu: 0.06
growth: 2.0
tol: 2.0e-2
max_iter: 60
