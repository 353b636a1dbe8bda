# Salient objects: dnn_emr with one Laplacian.
defaults:
  - smd
  - _self_
  - override low_rank: factored_schatten12
