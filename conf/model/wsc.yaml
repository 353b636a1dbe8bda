# Segmentation, a baseline: weighted spectral clustering.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - affinity: superpixels
  - start: eigenmaps
  - solver: none
  - hierarchy: none
  - _self_
