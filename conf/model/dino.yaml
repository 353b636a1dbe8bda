# Salient objects from DINOv2 features: the best masks. Needs the dino extra.
defaults:
  - task@_here_: saliency
  - regions: fine
  - features: dino
  - prior: semantic
  - low_rank: nuclear
  - sparse: l21
  - graph: none
  - solver: fast
  - refinement: mean_field
  - _self_

prior_on_weights: 2.0
head: builtin
