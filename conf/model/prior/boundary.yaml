_target_: lrtorch.saliency.BoundaryPrior
centre: 0.22
bandwidth: 0.02
cg_steps: 12
