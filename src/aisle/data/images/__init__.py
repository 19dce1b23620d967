"""The image data sets, and their download."""
