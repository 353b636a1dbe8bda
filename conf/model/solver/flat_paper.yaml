# The paper's weights and rounds for clustering; a round runs until it settles.
_target_: lrtorch.solvers.FlatEmbedding
p: 0.8
penalty: 40000.0
r_first: 600.0
r_second: 10.0
outer: 5
inner: 8
reweightings: 5
alpha: 0.1
epsilon: 1.0e-5
tol: 3.0e-3
max_iter: 200
cg_steps: 6
weighted: true
