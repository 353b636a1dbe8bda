# For patch matrices: the tubal nuclear norm of their tensor, whose tubes are the patches' lines.
_target_: lrtorch.penalties.Tubal
weight: 1.0
term:
  _target_: lrtorch.penalties.Schatten
  weight: 1.0
  p: 1
  method: gram
height: null
