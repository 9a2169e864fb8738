"""Keeps a traced call from leaving placeholders in the user's variables.

A function that stores part of its work, such as a warm start, stores a placeholder when JAX traces
it, and fails at its next call. So its variables are copied before the trace, and put back if that
happens. They are found by a breadth-first search from its closure and the globals that it names.
"""

import collections
import contextlib
import functools
import inspect
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

# The search visits no more objects, so it skips a long list of data and takes milliseconds.
_MOST_OBJECTS = 10_000
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}


@contextlib.contextmanager
def refusing_to_store(function: Callable, kind: type) -> Iterator[None]:
    """If the block stores a `kind` in the function's variables, undo that and raise TypeError."""
    saved = list(_reachable([function]))
    known = {id(item) for item, _ in saved}
    has_stored = False
    try:
        yield
    finally:
        for holder, before in saved:
            old = set(map(id, before.values()))
            new = [value for value in _variables(holder).values() if id(value) not in old]
            if any(isinstance(item, kind) for item, _ in _reachable(new, known)):
                _restore(holder, before)
                has_stored = True
    if has_stored:
        raise TypeError(f"The function stores a {kind.__name__}")


def _reachable(roots: list, known: Any = ()) -> Iterator[tuple[Any, dict]]:
    """Each object that the roots lead to, with a shallow copy of its variables."""
    queue, seen, names = collections.deque(roots), set(), set()
    while queue:
        item = queue.popleft()
        if id(item) in seen or id(item) in known:
            continue
        seen.add(id(item))
        variables = _variables(item)
        yield item, variables
        children = [type(item), *variables.values()]
        if isinstance(item, types.FunctionType):
            children += [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__]
            if not _is_library(item.__globals__.get("__name__")):
                names |= _names(item.__code__)
                children += [item.__globals__[name] for name in names & item.__globals__.keys()]
                children.append(item.__globals__)
        elif isinstance(item, types.MethodType):
            children += [item.__self__, item.__func__]
        elif isinstance(item, functools.partial):
            children += [item.func, item.args, item.keywords]
        elif "__builtins__" in variables:  # Of a module's globals, only those in use are followed.
            children = [variables[name] for name in names & variables.keys()]
        if len(seen) + len(queue) + len(children) <= _MOST_OBJECTS:
            queue += children


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _variables(item: Any) -> dict:
    """Its entries or attributes, by key. `type(item)` is used since a proxy may fake its class."""
    kind = type(item)
    with contextlib.suppress(Exception):  # An empty cell, or an object without attributes.
        if issubclass(kind, dict):
            return dict(item)
        if issubclass(kind, list | tuple | collections.deque):
            return dict(enumerate(item[:_MOST_OBJECTS] if kind is tuple else item))
        if kind is types.CellType:
            return {"cell_contents": item.cell_contents}
        if issubclass(kind, types.ModuleType | type):
            return (
                {} if _is_library(getattr(item, "__module__", item.__name__)) else dict(vars(item))
            )
        slots = [k for k, v in vars(kind).items() if inspect.ismemberdescriptor(v)]
        filled = {} if _is_library(kind.__module__) else {k: getattr(item, k) for k in slots}
        return filled | getattr(item, "__dict__", {})
    return {}


def _restore(holder: Any, before: dict) -> None:
    now = _variables(holder)
    if isinstance(holder, list | collections.deque):
        holder.clear()
        holder.extend(before.values())
    elif isinstance(holder, dict):
        holder.clear()
        holder.update(before)
    else:
        for name in now.keys() - before.keys():
            delattr(holder, name)
        for name, value in before.items():
            if now.get(name) is not value:
                setattr(holder, name, value)
