"""Robust PCA as a scikit-learn estimator."""

from lrtorch.errors import import_extra

import_extra("sklearn.base", "sklearn", "RobustPCA")

from lrtorch.estimator.pca import RobustPCA  # noqa: E402

__all__ = ["RobustPCA"]
