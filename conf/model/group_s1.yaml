# Salient objects: factored nuclear norm, group sparsity and a Laplacian.
defaults:
  - smd
  - _self_
  - override low_rank: factored_nuclear
