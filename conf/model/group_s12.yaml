# Salient objects: factored Schatten-1/2, group sparsity and a Laplacian.
defaults:
  - smd
  - _self_
  - override low_rank: factored_schatten12
