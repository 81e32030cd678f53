"""Records a forward pass, runs parts of it again, and passes credit back along it."""
