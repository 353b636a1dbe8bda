_target_: lrtorch.saliency.Dino
weights: facebook/dinov2-small
side: 392
precision: auto
