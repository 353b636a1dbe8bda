_target_: lrtorch.infrared.PatchImage
size: 50
step: 12
tile: 448
norm: 0.5
