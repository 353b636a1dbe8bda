# RS1/2NIPI's own schedule, with a looser tolerance than paper=true gives it.
_target_: lrtorch.solvers.Admm
mu: 2.5
growth: 1.5
tol: 2.0e-3
max_iter: 80
