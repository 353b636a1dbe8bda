defaults: [reweighted_l1, _self_]
nonnegative: true
