_target_: lrtorch.saliency.Smoothing
colour: 6.5
reach: 0.4
contrast: 8.0
cg_steps: 10
