# For patch matrices, beside the nuclear norm.
defaults: [l1, _self_]
weight: 0.06
