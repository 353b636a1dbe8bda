# An infrared baseline: the frame less the largest of its medians along four lines.
defaults:
  - task@_here_: infrared
  - patches: light
  - low_rank: nuclear
  - sparse: l1
  - solver: none
  - detector: paper
  - _self_

filter: max_median
