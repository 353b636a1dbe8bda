# Segmentation, a baseline: weighted spectral clustering.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - features: none
  - affinity: superpixels
  - start: eigenmaps
  - solver: none
  - hierarchy: none
  - _self_
