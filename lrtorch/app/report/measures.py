"""Each measure's name in words, and which way is better."""

_WORDS = {
    "wf": "Weighted F-measure",
    "or": "Overlap ratio: IoU at twice the map's mean",
    "auc": "Area under the ROC curve, as the papers compute it",
    "roc_auc": "Area under the ROC curve",
    "mae": "Mean absolute error",
    "iou": "IoU",
    "s_measure": "S-measure",
    "max_f": "Maximum F-measure",
    "mean_f": "Mean F-measure",
    "max_e": "Maximum E-measure",
    "mean_e": "Mean E-measure",
    "ap": "Average precision of objects, over IoUs from .5 to .95",
    "ap50": "Average precision of objects, at an IoU of .5",
    "ap75": "Average precision of objects, at an IoU of .75",
    "pd": "Probability of detection",
    "fa": "False alarms per frame",
    "fa_per_million": "False pixels per million",
    "niou": "IoU, averaged over frames",
    "scr_gain": "Signal-to-clutter ratio gain",
    "lsnr_gain": "Local signal-to-noise ratio gain",
    "bsf": "Background suppression factor",
    "f": "F-measure",
    "precision": "Precision",
    "recall": "Recall",
    "covering": "Segmentation covering",
    "pri": "Probabilistic Rand index",
    "vi": "Variation of information",
    "boundary_f": "Boundary F-measure",
    "f_op": "F-measure of objects and parts",
    "confidence": "Confidence",
    "detections": "Detections",
    "segments": "Segments",
    "moving": "Share of pixels that move",
    "seconds": "Seconds per input",
}
_SCHEMES = {
    "ods": "at the set's best level",
    "ois": "at each image's best level",
    "fixed": "given the true number of segments",
    "dynamic": "at each image's best number of segments",
}
_LOWER = ("mae", "fa", "fa_per_million", "vi", "seconds")


def described(name: str) -> tuple[str, str]:
    """The words, and "higher" or "lower"."""
    stem, _, scheme = name.rpartition("_")
    if scheme in _SCHEMES:
        words, better = described(stem)
        return f"{words}, {_SCHEMES[scheme]}", better
    return _WORDS.get(name, name), "lower" if name in _LOWER else "higher"
