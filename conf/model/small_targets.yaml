# Infrared targets in single frames: rs12nipi_fast, and a head. The one to pick.
defaults:
  - rs12nipi_fast
  - _self_

_target_: lrtorch.infrared.SmallTargetsModel
head: builtin
min_probability: 0.5
patches:
  step: 28
