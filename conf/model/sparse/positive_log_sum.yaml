_target_: lrtorch.penalties.LogSum
weight: 5.0e-6
nonnegative: true
epsilon: 5.0e-4
