# Infrared targets, a baseline: the leading singular values go unshrunk, and targets are positive.
defaults:
  - ipi
  - _self_
  - override low_rank: partial_sum
  - override sparse: positive_l1
  - override detector: threshold
