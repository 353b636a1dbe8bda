_target_: lrtorch.saliency.Superpixels
grid: 30
cell: 7
compactness: 15.0
iterations: 3
max_neighbours: 24
