"""Screening: many starts descend together, so that `multistart` runs only from the best of them.

On a small problem most of a run's time is Python's overhead, which all starts of a batch can share.

- `rows` stores a batch as a matrix with a row for each start, and applies the geometry to it.
- `costs` evaluates the user's functions at those rows, in a loop or in one call.
- `descent` is L-BFGS on them, with its own pairs and step size for each row.
- `weights` is the diagonal matrix that L-BFGS starts from, which all rows share.
- `batches` splits the starts into batches, screens one, and collects what they all found.
"""
