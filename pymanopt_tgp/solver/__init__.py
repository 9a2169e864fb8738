"""One run: the loop, the reasons to stop it, and the driver that ends it."""
