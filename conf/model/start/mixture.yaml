_target_: lrtorch.segmentation.Start
method: mixture
channels: 4
