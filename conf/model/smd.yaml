# Salient objects, a baseline: nuclear norm, tree sparsity and a Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: nuclear
  - sparse: tree
  - graph: laplacian
  - solver: fast
  - refinement: smoothing
  - _self_
