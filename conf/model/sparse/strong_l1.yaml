# For patch matrices, beside Schatten-1/2.
defaults: [l1, _self_]
weight: 0.2
