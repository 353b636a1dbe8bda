# Salient objects: dnn_emr with one Laplacian.
defaults:
  - task@_here_: saliency
  - regions: coarse
  - features: colour_texture
  - prior: boundary
  - low_rank: factored_schatten12
  - sparse: tree
  - graph: laplacian
  - solver: fast
  - refinement: smoothing
  - _self_
