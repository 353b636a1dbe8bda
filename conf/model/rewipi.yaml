# Infrared targets, a baseline: ipi with both norms reweighted.
defaults:
  - ipi
  - _self_
  - override low_rank: log_sum
  - override sparse: log_sum
  - override detector: threshold
