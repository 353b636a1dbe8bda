_target_: lrtorch.segmentation.SuperpixelAffinity
bandwidth: 0.08
