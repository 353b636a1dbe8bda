# Infrared targets: rs12nipi with no reweighting.
defaults:
  - rs12nipi
  - _self_
  - override sparse: strong_l1
  - override solver: patches
