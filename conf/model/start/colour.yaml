defaults: [spectral, _self_]
method: colour
