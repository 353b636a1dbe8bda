# Salient objects, a baseline: convex robust PCA.
defaults:
  - smd
  - _self_
  - override sparse: l1
  - override graph: none
