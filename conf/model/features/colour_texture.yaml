_target_: lrtorch.saliency.ColourTexture
colour: 3.0
texture: 0.5
