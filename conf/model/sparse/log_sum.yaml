_target_: lrtorch.penalties.LogSum
weight: 2.0e-5
nonnegative: false
epsilon: 5.0e-4
