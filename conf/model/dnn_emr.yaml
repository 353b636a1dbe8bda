# Salient objects: double nuclear norm, tree sparsity and an ensemble of Laplacians.
defaults:
  - smd
  - _self_
  - override low_rank: factored_schatten12
  - override graph: neighbours
