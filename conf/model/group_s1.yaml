# Salient objects: factored nuclear norm, group sparsity and a Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: factored_nuclear
  - sparse: tree
  - graph: laplacian
  - solver: fast
  - refinement: smoothing
  - _self_
