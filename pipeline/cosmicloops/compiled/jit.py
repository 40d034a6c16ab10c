"""The one place for numba's settings."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from cosmicloops.compiled.cache import cache_on_disk
from cosmicloops.compiled.linking import ignore_literals, inner_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath beyond fused multiply-adds: the proofs need comparisons with NaN to be false.
_COMMON: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    # Unless the next two are set, numba copies them from the first caller, which changes the last digits of
    # results.
    "forceinline": False,
    "_nrt": True,
}
# An inner kernel is one that only other kernels call. It allocates nothing, so it skips reference counting.
# It must therefore never return an array to an entry, even inside a tuple: the entry would release a
# reference that nobody took.
_INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call and that allocates nothing."""
    return cast(Function, inner_kernel(function, _INNER))


def inline(function: Function) -> Function:
    """Compile a small kernel whose code is copied into each of its callers."""
    return cast(Function, inner_kernel(function, _INNER | {"forceinline": True}))


def allocating(function: Function) -> Function:
    """Compile a function that only other kernels call, and that makes arrays for them."""
    return cast(Function, inner_kernel(function, _INNER | {"_nrt": True}))


def pasted(function: Function) -> Function:
    """Let kernels call a plain function, compiled exactly as if its lines stood in the caller.

    With `inline`, the compiler may fuse different multiply-adds, which changes the last digit of a result.
    """
    return cast(Function, numba.njit(inline="always")(function))


def entry(function: Function) -> Function:
    """Compile a function that may allocate and that Python may call, cached on disk where possible."""
    dispatcher = numba.njit(**_COMMON)(function)
    ignore_literals(dispatcher)
    cache_on_disk(dispatcher, function)
    return cast(Function, dispatcher)


def implements(generic: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """Return a decorator that makes a function the body of `generic` in kernels.

    That body is used whenever the first argument of `generic` is a named tuple of the class `kind`.
    """

    def register(function: Function) -> Function:
        def choose(*arguments: Any) -> Any:
            return function if getattr(arguments[0], "instance_class", None) is kind else None

        options: Any = {**_INNER, "forceinline": True}
        overload(generic, jit_options=options, strict=False)(choose)
        return function

    return register
