# For clips: ties between neighbouring pixels and frames.
defaults: [laplacian, _self_]
weight: 0.4
cg_steps: 1
