_target_: lrtorch.segmentation.Start
method: spectral
channels: 4
