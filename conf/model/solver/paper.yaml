# The saliency papers' own schedule.
_target_: lrtorch.solvers.Admm
mu: 0.1
growth: 1.1
tol: 1.0e-5
max_iter: 400
