"""The decorators that compile functions with numba, and all the numba options that they use.

A compiled function is called a *kernel*. An *entry*, made with `@entry`, is a kernel that Python may call. An
*inner kernel*, made with `@kernel`, `@inline` or `@allocating`, may be called only by other kernels, and
calling one from Python crashes the interpreter.
"""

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
    # Unless the next two options are set explicitly, numba inherits them from whichever caller is compiled
    # first, which changes the last digits of results.
    "forceinline": False,
    "_nrt": True,
}
# By default an inner kernel allocates nothing, so numba's reference counting (`_nrt`) is turned off. Such a
# kernel must never return an array to an entry, even inside a tuple, because the entry would then release a
# reference that was never acquired.
_INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call and that allocates nothing."""
    return cast(Function, inner_kernel(function, _INNER))


def inline(function: Function) -> Function:
    """Compile a small kernel whose code is copied into each of its callers."""
    return cast(Function, inner_kernel(function, _INNER | {"forceinline": True}))


def allocating(function: Function) -> Function:
    """Compile a function that only other kernels call, and that may allocate arrays."""
    return cast(Function, inner_kernel(function, _INNER | {"_nrt": True}))


def pasted(function: Function) -> Function:
    """Compile a function exactly as if its source lines were pasted into each kernel that calls it.

    Here numba does the inlining, whereas `inline` leaves it to LLVM. The two may differ in which products and
    sums are fused into multiply-adds, so swapping one decorator for the other can change a last digit.
    """
    return cast(Function, numba.njit(inline="always")(function))


def entry(function: Function) -> Function:
    """Compile a function that Python may call and that may allocate. It is cached on disk where possible."""
    dispatcher = numba.njit(**_COMMON)(function)
    ignore_literals(dispatcher)
    cache_on_disk(dispatcher, function)
    return cast(Function, dispatcher)


def implements(generic: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """Return a decorator that registers a function as an overload of `generic` inside kernels.

    That overload is used whenever the first argument of `generic` is a named tuple of the class `kind`.
    """

    def register(function: Function) -> Function:
        def choose(*argument_types: Any) -> Any:
            # The numba type of a named tuple keeps the Python class in `instance_class`.
            return function if getattr(argument_types[0], "instance_class", None) is kind else None

        options: Any = {**_INNER, "forceinline": True}
        # Without `strict=False`, numba would require `choose` and `function` to have the same parameters.
        overload(generic, jit_options=options, strict=False)(choose)
        return function

    return register
