_target_: lrtorch.penalties.L1
weight: 0.15
nonnegative: false
