# Segmentation: a hierarchy on DINOv2 features; the best regions. Needs the dino extra.
defaults:
  - pfe_ucm
  - _self_
  - override features: dino

