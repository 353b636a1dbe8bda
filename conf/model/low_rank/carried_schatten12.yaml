_target_: lrtorch.penalties.Schatten
weight: 1.0
p: 0.5
method: subspace
rank: 4
softened: true
