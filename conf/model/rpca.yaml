# Salient objects, a baseline: convex robust PCA.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: nuclear
  - sparse: l1
  - graph: none
  - solver: fast
  - refinement: smoothing
  - _self_
