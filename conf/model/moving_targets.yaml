# Small moving targets in an infrared sequence, tracked.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: carried_schatten12
  - sparse: positive_reweighted_l1
  - solver: video
  - detector: verified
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
