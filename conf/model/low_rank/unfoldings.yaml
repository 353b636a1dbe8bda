# For patch matrices: the nuclear norms of their tensor's three unfoldings.
_target_: lrtorch.penalties.Unfoldings
weight: 0.333
term:
  _target_: lrtorch.penalties.Schatten
  weight: 1.0
  p: 1
  method: gram
height: null
