# What moves in a clip: its frames are of low rank, and objects are sparse and smooth.
defaults:
  - low_rank: scene
  - sparse: l1
  - graph: frames
  - _self_

_target_: lrtorch.foreground.ForegroundModel
evidence:
  _target_: lrtorch.foreground.Evidence
  threshold: 4.5
  floor: 0.012
  luma: 0.5
  shadow: 0.1
  cap: 1.7
  closing: 1
rounds: 3
samples: 96
