# Infrared targets, a baseline: a tensor of patches, with targets held off edges.
defaults:
  - ipi
  - _self_
  - override patches: off_edges
  - override low_rank: unfoldings
  - override sparse: positive_log_sum
  - override detector: threshold
