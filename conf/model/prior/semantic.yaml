_target_: lrtorch.saliency.SemanticPrior
centre: 0.35
