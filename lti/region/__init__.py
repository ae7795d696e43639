"""What is solved for: a box in the image, its support, and the slab of a flat sample."""
