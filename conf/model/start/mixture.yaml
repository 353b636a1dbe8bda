defaults: [spectral, _self_]
method: mixture
