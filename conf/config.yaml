defaults:
  - _self_
  - model: bfmn

input: null        # a file, a folder (searched in depth), a glob or a list in a .txt; null runs the demo
output: lrtorch-out
truth: null        # masks, segmentations, YOLO polygons or a COCO file to score against
mask_format: auto  # how to read truth and labels: auto, soft, numbered or classes
mask_background: null  # their background, such as 255 or '#4682b4'; null judges it
maps: null         # another tool's maps, to score in place of the model's
boundaries: null   # your own boundary maps, for a segmentation model
head: null         # a fitted head's file; or none, or builtin
fit: null          # fit a head, and save it here
labels: null       # the masks that fit learns from; with none, it takes the model's own
ignore: null       # a mask of the region to leave out of a clip
frames: null       # START:STOP:STEP, the part of each clip to take
cutouts: false     # also write each photograph with its mask as alpha
split: null        # false keeps each connected object whole; it is short for model.split
dataset: null      # also write a data set of the objects: coco or yolo
classes: null      # folders names each picture's class from its folder
min_confidence: 0.0  # leave pictures under it out of the data set
min_score: 0.0     # drop objects under it, and keep their pictures
min_area: 0        # drop smaller objects: pixels, or under 1 a share of the picture
val_share: 0.2     # the part of it that is for validation
export: null       # write the model as one graph, to this .pt2 or .onnx file
size: null         # HEIGHTxWIDTH of that graph's pictures
steps: null        # of that graph's solver; null finds how many the model needs
cache: null        # a folder that keeps slow features for later runs
cache_size: 10     # its bound, in gigabytes
device: auto
check: false       # test the device against the CPU on sample pictures, and time it
compile: false     # run the stages through torch.compile; meant for a GPU
paper: false       # run the paper's whole method, in place of the faster defaults
batch_size: auto   # pictures solved at once; auto follows the cores, or a GPU's free memory
workers: auto      # threads that decode, score and write; auto follows the cores
resume: false      # finish the run that the output folder holds
overwrite: false   # replace the run that the output folder holds
max_pixels: 300000000
levels: null       # how many levels of a hierarchy to score; the BSDS benchmark takes 99
metric: null       # what a sweep ranks its jobs by; null is the task's first
version: null      # the release that saved a config; each run fills it in
