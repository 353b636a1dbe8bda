# For patch matrices, beside the nuclear norm.
_target_: lrtorch.penalties.L1
weight: 0.06
nonnegative: false
