# Salient objects: double nuclear norm, tree sparsity and an ensemble of Laplacians.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: factored_schatten12
  - sparse: tree
  - graph: neighbours
  - solver: fast
  - refinement: smoothing
  - _self_
