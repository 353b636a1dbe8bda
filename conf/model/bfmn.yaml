# Salient objects: bilinear Schatten-2/3, l2/3 and a Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: bilinear
  - sparse: l23
  - graph: laplacian
  - solver: faster
  - refinement: smoothing
  - _self_

graph:
  cg_steps: 1  # each starts from the last iterate
