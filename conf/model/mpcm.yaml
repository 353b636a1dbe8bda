# An infrared baseline: the multiscale patch-based contrast measure.
defaults:
  - tophat
  - _self_

filter: mpcm
