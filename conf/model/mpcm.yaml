# An infrared baseline: the multiscale patch-based contrast measure.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: nuclear
  - sparse: l1
  - solver: none
  - detector: paper
  - _self_

filter: mpcm
