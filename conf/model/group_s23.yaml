# Salient objects: factored Schatten-2/3, group sparsity and a Laplacian.
defaults:
  - smd
  - _self_
  - override low_rank: factored_schatten23
