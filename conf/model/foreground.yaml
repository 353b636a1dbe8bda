# What moves in a clip: a head reads how each frame differs from a low-rank background.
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
head: builtin
sensitivity: 0.5
