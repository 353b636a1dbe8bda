_target_: lrtorch.penalties.EnsembleLaplacian
weight: 0.02
method: cg
cg_steps: 2
size: 12
diversity: 1.0
