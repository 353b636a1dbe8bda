# Segmentation: a hierarchy on DINOv2 features. Needs the dino extra.
defaults:
  - pfe_ucm
  - _self_
  - override features: dino
