# Infrared targets: rs12nipi with no reweighting.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: carried_schatten12
  - sparse: l1
  - solver: patches
  - detector: threshold
  - _self_

sparse:
  weight: 0.2
low_rank:
  rank: 24
