defaults: [softened_schatten12, _self_]
method: subspace
rank: 4
