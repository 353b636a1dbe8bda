# Infrared targets, a baseline: a tensor of patches, with targets held off edges.
defaults:
  - task@_here_: infrared
  - patches: off_edges
  - low_rank: unfoldings
  - sparse: positive_log_sum
  - solver: patches
  - detector: threshold
  - _self_
