"""What a user's function returned, in any backend's types, as checked numpy values."""

from typing import Any

import numpy as np

from pymanopt_tgp.support.arrays import Vector, cast_like, epsilon_of


def to_array(value: Any) -> np.ndarray:
    """An array of any backend, dense or sparse, as a numpy array. It may share the memory."""
    if type(value) is np.ndarray:
        return value
    if hasattr(value, "detach"):  # A tensor of PyTorch.
        value = value.detach().cpu().to_dense().resolve_conj().resolve_neg().numpy()
    elif hasattr(value, "todense"):  # A sparse matrix of scipy or JAX.
        value = value.todense()
    return np.asarray(value)


def to_scalar(value: Any) -> tuple[complex, float]:
    """A backend's cost as a Python number, and the machine epsilon it was computed with."""
    array = to_array(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"The cost must return a real number, but returned {value!r}")
    if array.size != 1:
        raise ValueError(f"The cost must return a real scalar, but returned shape {array.shape}")
    return complex(array.item()), epsilon_of(array.dtype)


def to_vector(value: Any, template: Vector, name: str) -> Vector:
    """What a user's function returned, as arrays of the shapes and types in `template`.

    An error calls the value `name`.
    """
    if type(value) is type(template) is np.ndarray and value.shape == template.shape:
        # Mixed memory orders would slow every later pass over the array.
        if not value.flags.c_contiguous:
            value = value.copy()
        if value.dtype is not template.dtype:
            value = cast_like(value, template)
        return value
    if not isinstance(template, np.ndarray):
        if not isinstance(value, list | tuple) or len(value) != len(template):
            raise ValueError(f"{name} must be a list of {len(template)} arrays, like the point")
        return [to_vector(part, like, name) for part, like in zip(value, template, strict=True)]
    array = to_array(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, got {type(value).__name__}")
    if array.size == template.size == 1:
        array = array.reshape(template.shape)
    if array.shape != template.shape:
        raise ValueError(f"{name} has shape {array.shape}, but {template.shape} is needed")
    return to_vector(array, template, name)
