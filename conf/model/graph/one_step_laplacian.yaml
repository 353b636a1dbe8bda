defaults: [laplacian, _self_]
cg_steps: 1  # each starts from the last iterate
