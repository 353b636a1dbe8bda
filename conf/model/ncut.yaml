# A segmentation baseline: the multiclass normalized cut of the same graph.
defaults:
  - task@_here_: segmentation
  - regions: oversegmentation
  - features: none
  - affinity: superpixels
  - start: eigenmaps
  - solver: none
  - hierarchy: none
  - _self_

clustering: ncut
start:
  channels: 24
  weighted: false
