"""Each measure's name in words, and which way is better."""

_WORDS = {
    "wf": "Weighted F-measure",
    "or": "Overlap at the map's own threshold",
    "auc": "Area under the ROC curve, as the papers take it",
    "roc_auc": "Area under the ROC curve",
    "mae": "Mean absolute error",
    "iou": "Overlap with the truth",
    "s_measure": "Structure measure",
    "max_f": "F-measure at the best threshold",
    "mean_f": "F-measure over all thresholds",
    "max_e": "Alignment at the best threshold",
    "mean_e": "Alignment over all thresholds",
    "pd": "Share of targets found",
    "fa": "False alarms a frame",
    "fa_per_million": "False pixels in a million",
    "niou": "Overlap, averaged over frames",
    "scr_gain": "Gain in signal over clutter",
    "lsnr_gain": "Gain in local signal over noise",
    "bsf": "Suppression of the background",
    "f": "F-measure of moving pixels",
    "precision": "Share of marked pixels that move",
    "recall": "Share of moving pixels marked",
    "covering": "Covering of the true regions",
    "pri": "Pairs of pixels that agree",
    "vi": "Variation of information",
    "boundary_f": "F-measure of boundaries",
    "f_op": "F-measure of objects and parts",
    "confidence": "Confidence",
    "detections": "Spots marked",
    "segments": "Regions",
    "moving": "Share that moves",
}
_SCHEMES = {
    "ods": "at the set's best level",
    "ois": "at each image's best level",
    "fixed": "told the number of regions",
    "dynamic": "at each image's best number of regions",
}
_LOWER = ("mae", "fa", "fa_per_million", "vi")


def described(name: str) -> tuple[str, str]:
    """The words, and "higher" or "lower"."""
    stem, _, scheme = name.rpartition("_")
    if scheme in _SCHEMES:
        words, better = described(stem)
        return f"{words}, {_SCHEMES[scheme]}", better
    return _WORDS.get(name, name), "lower" if name in _LOWER else "higher"
