# Infrared targets in single frames: rs12nipi_fast, and a head. The one to pick.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: carried_schatten12
  - sparse: positive_reweighted_l1
  - solver: video
  - detector: verified
  - _self_

_target_: lrtorch.infrared.SmallTargetsModel
head: builtin
min_probability: 0.5
