# A segmentation baseline: the multiclass normalized cut of the same graph.
defaults:
  - pfe
  - _self_
  - override start: eigenmaps
  - override solver: none

clustering: ncut
start:
  channels: 24
  weighted: false
