# Salient objects: bilinear Schatten-2/3, l2/3 and a Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: bilinear
  - sparse: l23
  - graph: one_step_laplacian
  - solver: faster
  - refinement: smoothing
  - _self_
