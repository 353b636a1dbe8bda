_target_: lrtorch.penalties.Laplacian
weight: 0.02
method: cg
cg_steps: 1  # each starts from the last iterate
