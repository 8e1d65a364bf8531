"""One axis, [-1, 1]: points, transforms, ultraspherical matrices, boundary rows, decay."""
