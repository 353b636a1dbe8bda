# Small moving targets in an infrared sequence, tracked.
defaults:
  - rs12nipi_fast
  - _self_

_target_: lrtorch.infrared.MovingTargetsModel
temporal:
  _target_: lrtorch.infrared.Temporal
  neighbours: 8
  tile: 32
  background: low_rank
tracker:
  _target_: lrtorch.infrared.Tracker
  threshold: 4.5
  evidence: 12.0
  speed: 6.0
  patience: 20
