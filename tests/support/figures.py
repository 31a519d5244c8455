"""Reading what a figure shows."""

import numpy as np

NOT_MATHEMATICS = r"cost in $ \nonsense{ and $"


def band_of(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()
