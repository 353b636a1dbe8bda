# Salient objects with no download: bfmn, and a head that learnt from dino's masks.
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

head: builtin
