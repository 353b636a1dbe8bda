# A looser constraint than the paper's, which gives flatter channels.
_target_: lrtorch.solvers.FlatEmbedding
p: 0.8
penalty: 40000.0
r_first: 600.0
r_second: 1.0
outer: 3
inner: 8
reweightings: 2
alpha: 0.1
epsilon: 1.0e-5
tol: 3.0e-3
max_iter: 150
cg_steps: 2
weighted: true
