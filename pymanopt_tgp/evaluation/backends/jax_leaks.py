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
_LAST_ENTRIES, _MOST_ENTRIES = 10_000, 50_000
_LIBRARIES = {
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "pymanopt",
    "pymanopt_tgp",
    *sys.stdlib_module_names,
}
_OPAQUE = jax.Array, jax.stages.Compiled, Trace  # They have many parts, and none is the user's.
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
    """The `known` objects are left out, since their own entries are put back."""
    kinds = (type(item) for item, _ in _reachable(value, known))
    return gc.is_tracked(value) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def _reachable(root: Any, known: Container[int] = ()) -> Iterator[tuple[Any, dict]]:
    """Each object that the root leads to, with its entries."""
    queue, seen, names, count = collections.deque([root]), set(), set(), 0
    while queue and count < _MOST_ENTRIES:
        item = queue.popleft()
        if id(item) in seen or id(item) in known:
            continue
        seen.add(id(item))
        entries = _entries(item)
        is_module = "__spec__" in entries
        if is_module and _is_library(entries.get("__name__")):
            continue
        count += len(entries)
        yield item, entries
        children = [type(item), *entries.values()]
        if type(item) is types.FunctionType:
            children += [item.__defaults__, item.__kwdefaults__]
            if not _is_library(item.__globals__.get("__name__")):
                names |= (used := _names(item.__code__))
                children += map(item.__globals__.get, used)
        elif is_module:  # Of a module's globals, only those in use are followed.
            children = [entries[name] for name in names & entries.keys()]
        # What the garbage collector does not track, such as a number or an array, holds no tracer.
        # A dictionary is tracked only once it needs to be.
        queue += [child for child in children if gc.is_tracked(child) or type(child) is dict]


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _entries(item: Any) -> dict:
    """Its items from the last, or its attributes. `type` is used as a proxy may fake its class."""
    kind = type(item)
    if issubclass(kind, dict):
        return dict(itertools.islice(reversed(dict.items(item)), _LAST_ENTRIES))
    if issubclass(kind, _SEQUENCE):
        return dict(zip(range(len(item))[::-1][:_LAST_ENTRIES], reversed(item), strict=False))
    if issubclass(kind, _OPAQUE) or (issubclass(kind, type) and _is_library(item.__module__)):
        return {}
    # Slots include the closure and globals of a function, and the parts of a method or a partial.
    slots = [name for name, part in vars(kind).items() if type(part) is types.MemberDescriptorType]
    entries = {}
    for name in ["cell_contents"] if kind is types.CellType else [*slots, "__dict__"]:
        with contextlib.suppress(AttributeError, ValueError):  # It is not set.
            entries[name] = object.__getattribute__(item, name)
    entries.update(entries.pop("__dict__", {}))
    return entries


def _restore(holder: Any, key: Any, before: dict) -> None:
    """Give one entry its earlier value, or remove it if it is new."""
    has_grown = isinstance(holder, _SEQUENCE) and len(holder) - 1 not in before
    has_items = isinstance(holder, dict | _SEQUENCE)
    if has_grown or key not in before:
        (operator.delitem if has_items else delattr)(holder, key)
    else:
        (operator.setitem if has_items else setattr)(holder, key, before[key])
