defaults: [spectral, _self_]
method: random
