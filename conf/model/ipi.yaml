# Infrared targets, a baseline: convex robust PCA of the patch image.
defaults:
  - task@_here_: infrared
  - patches: dense
  - low_rank: nuclear
  - sparse: patch_l1
  - solver: patches
  - detector: paper
  - _self_
