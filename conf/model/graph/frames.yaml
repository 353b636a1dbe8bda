# For clips: ties between neighbouring pixels and frames.
_target_: lrtorch.penalties.Laplacian
weight: 0.4
method: cg
cg_steps: 1
