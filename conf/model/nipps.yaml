# Infrared targets, a baseline: the leading singular values go unshrunk, and targets are positive.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: partial_sum
  - sparse: positive_l1
  - solver: patches
  - detector: threshold
  - _self_
