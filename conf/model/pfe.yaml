# Segmentation: k-means on the piecewise flat embedding.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - features: none
  - affinity: superpixels
  - start: spectral
  - solver: flat
  - hierarchy: none
  - _self_
