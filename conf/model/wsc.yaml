# Segmentation, a baseline: weighted spectral clustering.
defaults:
  - pfe
  - _self_
  - override start: eigenmaps
  - override solver: none
