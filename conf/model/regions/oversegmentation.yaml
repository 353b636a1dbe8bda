_target_: lrtorch.segmentation.Oversegmentation
count: 1536
cell: 10
compactness: 10.0
iterations: 5
