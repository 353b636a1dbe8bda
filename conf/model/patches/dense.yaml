_target_: lrtorch.infrared.PatchImage
size: 50
step: 12
tile: 448
norm: 0.5
relative_weight: null
relative_to: longer
float64: false
