"""Real files: an image as the quantised codes of its own autoencoder. See docs/psoz.md."""
