# For segmentation: colour and texture alone.
_target_: null
