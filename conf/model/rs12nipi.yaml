# Infrared targets: softened Schatten-1/2 and reweighted l1, as in the paper.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: wide_schatten12
  - sparse: reweighted_l1
  - solver: patches_quick
  - detector: threshold
  - _self_
