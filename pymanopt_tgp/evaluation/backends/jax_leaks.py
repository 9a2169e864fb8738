"""Keeps a traced call from leaving tracers in the user's variables.

A function that stores part of its work, such as a warm start, stores a tracer when JAX traces it,
and fails at its next call. So its variables are noted before the trace, and each entry that holds a
tracer afterwards is put back. They are found by a breadth-first search from the function.
"""

import collections
import contextlib
import gc
import itertools
import operator
import sys
import types
from collections.abc import Callable, Container, Iterator
from typing import Any

import jax

from pymanopt_tgp.evaluation.backends.jax_traces import Trace

# A search reads only the last entries of a long container, and ends after a number of entries in
# all. So it takes milliseconds, however much data the function holds.
_LAST_ENTRIES = 10_000
_MOST_ENTRIES = 50_000
_LIBRARIES = {
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "pymanopt",
    "pymanopt_tgp",
    *sys.stdlib_module_names,
}
# The search does not enter objects of these types, which have many parts and none of the user's.
_OPAQUE = jax.Array, jax.stages.Compiled, Trace
_SEQUENCE = list | tuple | collections.deque


@contextlib.contextmanager
def refusing_leaks(function: Callable) -> Iterator[None]:
    """If the block stores a tracer in the function's variables, undo that and raise."""
    saved = list(_reachable(function))
    known = {id(holder) for holder, _ in saved}
    has_leaked = False
    try:
        yield
    finally:
        for holder, before in saved:
            for key, value in _entries(holder).items():
                if value is not before.get(key) and _holds_tracer(value, known):
                    _restore(holder, key, before)
                    has_leaked = True
    if has_leaked:
        raise jax.errors.UnexpectedTracerError("The function stores a tracer")


def _holds_tracer(value: Any, known: Container[int]) -> bool:
    """Whether a value is a tracer or leads to one, other than through an object in `known`.

    `known` has the ids of the objects whose own entries are put back.
    """
    if not gc.is_tracked(value):
        return False
    return any(issubclass(type(item), jax.core.Tracer) for item, _ in _reachable(value, known))


def _reachable(root: Any, known: Container[int] = ()) -> Iterator[tuple[Any, dict]]:
    """Each object that the root leads to, with its entries. It skips the ids in `known`."""
    queue = collections.deque([root])
    seen: set[int] = set()
    used_names: set[str] = set()  # The globals and attributes that the functions so far name.
    entries_read = 0
    while queue and entries_read < _MOST_ENTRIES:
        item = queue.popleft()
        if id(item) in seen or id(item) in known:
            continue
        seen.add(id(item))
        entries = _entries(item)
        is_module = "__spec__" in entries
        if is_module and _is_library(entries.get("__name__")):
            continue
        entries_read += len(entries)
        yield item, entries
        children = [type(item), *entries.values()]
        if type(item) is types.FunctionType:
            children += [item.__defaults__, item.__kwdefaults__]
            if not _is_library(item.__globals__.get("__name__")):
                names = _names(item.__code__)
                used_names |= names
                children += [item.__globals__.get(name) for name in names]
        elif is_module:  # Of a module's globals, only those in use are followed.
            children = [entries[name] for name in used_names & entries.keys()]
        # What the garbage collector does not track, such as a number or an array, holds no tracer.
        # A dictionary is followed anyway, since Python tracks it only once it holds a container.
        queue += [child for child in children if gc.is_tracked(child) or type(child) is dict]


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    """The globals and attributes that a function's code names, with its inner functions."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _entries(item: Any) -> dict:
    """A container's last items by their keys or indices, last first, or an object's attributes."""
    kind = type(item)  # `isinstance` would believe a proxy that fakes its class.
    if issubclass(kind, dict):
        return dict(itertools.islice(reversed(dict.items(item)), _LAST_ENTRIES))
    if issubclass(kind, _SEQUENCE):
        indices = range(len(item) - 1, -1, -1)
        return dict(zip(indices[:_LAST_ENTRIES], reversed(item), strict=False))
    if issubclass(kind, _OPAQUE) or (issubclass(kind, type) and _is_library(item.__module__)):
        return {}
    if kind is types.CellType:
        names = ["cell_contents"]
    else:
        # Slots include a function's closure and globals, and the parts of a method or a partial.
        members = vars(kind).items()
        names = [name for name, part in members if type(part) is types.MemberDescriptorType]
        names.append("__dict__")
    entries = {}
    for name in names:
        with contextlib.suppress(AttributeError, ValueError):  # It is not set.
            entries[name] = object.__getattribute__(item, name)
    entries.update(entries.pop("__dict__", {}))
    return entries


def _restore(holder: Any, key: Any, before: dict) -> None:
    """Give one entry its earlier value, or remove it if it is new."""
    # In a sequence that has grown, the tracer was inserted, and the earlier entries have moved.
    has_grown = isinstance(holder, _SEQUENCE) and len(holder) - 1 not in before
    is_new = has_grown or key not in before
    remove: Callable
    assign: Callable
    if isinstance(holder, dict | _SEQUENCE):
        remove, assign = operator.delitem, operator.setitem
    else:
        remove, assign = delattr, setattr
    if is_new:
        remove(holder, key)
    else:
        assign(holder, key, before[key])
