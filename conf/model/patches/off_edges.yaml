_target_: lrtorch.infrared.PatchImage
size: 30
step: 10
tile: 448
norm: 0.5
edges: 1.0
