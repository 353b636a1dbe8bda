_target_: lrtorch.penalties.Laplacian
weight: 0.02
method: cg
cg_steps: 2
