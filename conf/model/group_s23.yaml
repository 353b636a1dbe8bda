# Salient objects: factored Schatten-2/3, group sparsity and a Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: factored_schatten23
  - sparse: tree
  - graph: laplacian
  - solver: fast
  - refinement: smoothing
  - _self_
