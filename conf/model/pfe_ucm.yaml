# Segmentation: a hierarchy of local and embedding contours.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - features: none
  - affinity: superpixels
  - start: mixture
  - solver: flat_quick
  - hierarchy: contours
  - _self_

segments: null
