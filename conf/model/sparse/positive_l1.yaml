# For patch matrices.
defaults: [l1, _self_]
weight: 0.04
nonnegative: true
