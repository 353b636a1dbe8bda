_target_: lrtorch.segmentation.Eigenmaps
channels: 16
weighted: true
