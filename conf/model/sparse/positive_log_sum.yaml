defaults: [log_sum, _self_]
weight: 5.0e-6
nonnegative: true
