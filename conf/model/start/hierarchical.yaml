defaults: [spectral, _self_]
method: hierarchical
