# Segmentation: a hierarchy on learnt boundaries; the best regions. It needs no download.
defaults:
  - pfe_ucm
  - _self_

head: builtin
hierarchy:
  voting: false
  colour: 0.12
  texture: 0.1
  size: 0.1
  features: 0.15
  half_cost: 0.24
