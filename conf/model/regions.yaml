# Segmentation: a hierarchy on learnt boundaries; the best regions. It needs no download.
defaults:
  - pfe_ucm
  - _self_

head: builtin
hierarchy:
  colour: 0.12
  size: 0.125
  half_cost: 0.33
  feature_cost: 0.3
