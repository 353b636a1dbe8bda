# The paper's graph. With shrink=1 it has every pixel of the working image.
_target_: lrtorch.segmentation.PixelAffinity
bandwidth: 0.06
radius: 3
shrink: 3
