_target_: lrtorch.penalties.Schatten
weight: 1.0
p: 0.5
method: subspace
rank: 16
softened: true
