# For patch matrices.
_target_: lrtorch.penalties.L1
weight: 0.06
nonnegative: true
