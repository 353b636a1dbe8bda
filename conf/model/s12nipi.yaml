# Infrared targets: rs12nipi with no reweighting.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: wide_schatten12
  - sparse: strong_l1
  - solver: patches
  - detector: threshold
  - _self_
