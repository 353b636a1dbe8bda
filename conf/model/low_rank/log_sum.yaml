# The reweighted nuclear norm.
_target_: lrtorch.penalties.Lifted
weight: 1.0
penalty:
  _target_: lrtorch.penalties.LogSum
  weight: 0.04
  epsilon: 0.04
method: gram
rank: null
