_target_: lrtorch.segmentation.Eigenmaps
channels: 16
