_target_: lrtorch.segmentation.Hierarchy
embedding: 0.1
colour: 0.06
texture: 0.2
size: 0.15
