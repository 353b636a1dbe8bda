_target_: lrtorch.segmentation.Hierarchy
embedding: 0.25
colour: 0.06
texture: 0.2
size: 0.15
palette: 0.12
features: 0.5
