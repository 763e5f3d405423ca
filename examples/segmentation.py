"""Random-walker segmentation of scikit-image's photograph of Greek coins (Brooklyn Museum)."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from skimage import data

import kantorovich as kv

picture = data.coins()
grey = picture.ravel() / 255
i, j = sp.triu(kv.gallery.poisson(*picture.shape), 1).nonzero()
weights = sp.coo_array((np.exp(-500 * (grey[i] - grey[j]) ** 2) + 1e-6, (i, j)), (grey.size,) * 2)
weights = weights + weights.T

# Pixels far above the local background, or level with it, are seeds. The rest follow neighbours.
contrast = (picture - ndimage.grey_opening(picture, size=75)).ravel()
coin, ground = contrast > 80, contrast < 25
A = sp.diags_array(weights @ np.ones(grey.size) + coin + ground) - weights
result = kv.solve(A, coin)

mask = ndimage.binary_fill_holes(result.x.reshape(picture.shape) > 0.5)
mask = ndimage.binary_opening(mask, iterations=5)
print(result.message)
print(f"{ndimage.label(mask)[1]} coins")
plt.imshow(picture, cmap="gray")
plt.contour(mask, [0.5], colors="#E69F00")
plt.axis("off")
plt.savefig("segmentation.png", bbox_inches="tight")
