_target_: lrtorch.infrared.PatchImage
size: 32
step: 24
tile: 448
norm: 0.5
