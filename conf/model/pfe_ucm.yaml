# Segmentation: a hierarchy of local and embedding contours; the one to pick.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - affinity: superpixels
  - start: spectral
  - solver: flat
  - hierarchy: contours
  - _self_

segments: null
