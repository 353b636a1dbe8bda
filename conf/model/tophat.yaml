# Infrared targets, a baseline: the frame less its opening.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: nuclear
  - sparse: l1
  - solver: none
  - detector: paper
  - _self_
