"""The scaling L of the gradient: the user's, the paper's, or one that the run finds."""
