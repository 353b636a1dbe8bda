# Infrared targets at video rate, with no learnt weights.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: carried_schatten12
  - sparse: positive_reweighted_l1
  - solver: video
  - detector: verified
  - _self_
