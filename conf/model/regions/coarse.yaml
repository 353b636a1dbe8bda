_target_: lrtorch.saliency.Superpixels
grid: 16
cell: 6
compactness: 20.0
iterations: 3
max_neighbours: 24
