# Segmentation: a hierarchy on DINOv2 features; the best regions. Needs the dino extra.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - features: dino
  - affinity: superpixels
  - start: mixture
  - solver: flat_quick
  - hierarchy: contours
  - _self_

segments: null
