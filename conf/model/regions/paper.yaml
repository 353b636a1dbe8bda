# The saliency papers' 200 superpixels.
_target_: lrtorch.saliency.Superpixels
grid: 14
cell: 14
compactness: 20.0
iterations: 10
max_neighbours: 24
