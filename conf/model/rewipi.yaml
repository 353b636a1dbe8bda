# Infrared targets, a baseline: ipi with both norms reweighted.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: log_sum
  - sparse: log_sum
  - solver: patches
  - detector: threshold
  - _self_
