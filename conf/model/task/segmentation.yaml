# What the segmentation models share.
_target_: lrtorch.segmentation.SegmentationModel
segments: 7
level: 0.5
normalized: false
clustering: kmeans
