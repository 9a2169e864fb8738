"""The two parts of H: the scaled gradient and the normal component."""
