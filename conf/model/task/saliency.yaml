# What the saliency models share.
_target_: lrtorch.saliency.SaliencyModel
prior_on_features: 0.0
prior_on_weights: 3.0
centred: true
normalized: false
head: null
graph_on: colour
tree_levels: 4
drawing: guided
prior_margin: 0.01
crop_bars: true
split: true
