# For patch matrices, beside Schatten-1/2.
_target_: lrtorch.penalties.L1
weight: 0.2
nonnegative: false
