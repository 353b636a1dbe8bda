# An infrared baseline: the frame less the largest of its medians along four lines.
defaults:
  - tophat
  - _self_

filter: max_median
