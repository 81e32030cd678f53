"""An image as the quantised codes of its own autoencoder, in a `.psoz` file. Private."""
