# For patch matrices.
_target_: lrtorch.penalties.L1
weight: 0.04
nonnegative: true
