# The papers' prior, less its learnt colours.
_target_: lrtorch.saliency.ConnectivityPrior
centre: 0.25
bandwidth: 7.0
