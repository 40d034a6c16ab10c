"""Saving compile time by deferring the optimisation of inner kernels.

An *inner kernel* is a compiled function that only other compiled functions call, and an *entry* is one that
Python calls. Normally, numba optimises each function together with all its callees, and generates machine
code for it. For inner kernels, that work would be repeated at every level of the call tree, and the machine
code would never be run. This module leaves an inner kernel as LLVM code until it is linked into an entry.

Doing so relies on numba's private API. The method is therefore tested on a tiny kernel first, and numba's
normal compiler is used if the test fails.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba import types

_njit: Any = numba.njit  # numba's annotations leave out some of the options of `njit`.


def inner_kernel(function: Any, options: dict[str, Any]) -> Any:
    """Return numba's dispatcher for a function that only other kernels call."""
    dispatcher = _njit(**options, pipeline_class=_compiler)(function)
    ignore_literals(dispatcher)
    return dispatcher


def ignore_literals(dispatcher: Any) -> None:
    """Make the dispatcher treat a literal argument, such as the constant 3, as its plain type.

    Otherwise numba would compile the kernel again for each different constant that callers pass.
    """
    with suppress(AttributeError):
        original = dispatcher.get_call_template

        def get_call_template(arguments: Any, *others: Any) -> Any:
            plain_types = tuple(map(types.unliteral, arguments))
            return original(plain_types, *others)

        dispatcher.get_call_template = get_call_template


def _compiler(*arguments: Any) -> Any:
    """Return the compiler for one inner kernel."""
    from numba.core.compiler import Compiler

    return _linking_compiler(*arguments) if _can_link_later() else Compiler(*arguments)


@cache
def _can_link_later() -> bool:
    """Return whether `_linking_compiler` works with this version of numba, by trying a tiny kernel."""
    try:
        as_inner_kernel = _njit(no_cpython_wrapper=True, pipeline_class=_linking_compiler)
        double = as_inner_kernel(lambda x: 2 * x)
        caller = _njit(lambda x: double(x))
        return bool(caller(21) == 42)
    except Exception:  # numba's private API has changed.
        return False


def _linking_compiler(*arguments: Any) -> Any:
    """Return a compiler that leaves its function as LLVM code, for callers to link."""
    from numba.core.compiler import Compiler

    compiler = Compiler(*arguments)
    library_class = _deferred_library_class()
    compiler.state.library = library_class(compiler.state.targetctx.codegen(), "inner kernel")
    return compiler


@cache
def _deferred_library_class() -> type:
    """Return a subclass of numba's code library that makes no machine code for its functions."""
    from numba.core.codegen import JITCodeLibrary

    class DeferredLibrary(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            """Run only two cheap simplification passes, so that each caller has less code to copy."""
            module.data_layout = self._codegen._data_layout
            passes = binding.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, self._codegen._pass_builder())

        def _optimize_final_module(self) -> None:
            """Keep the LLVM code for callers to link, and give numba a module that has no functions.

            Machine code is generated from `_final_module`. That module keeps only the global variables whose
            values numba sets later, which are those with the linkage `common`.
            """
            self._code = self._final_module
            for function in self._code.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    # With this linkage, several callers may each link in a copy of the function without a
                    # clash.
                    function.linkage = "linkonce_odr"
            shared = (each for each in self._code.global_variables if each.linkage == binding.Linkage.common)
            self._final_module = binding.parse_assembly("\n".join(map(str, shared)))

        def _get_module_for_linking(self) -> Any:
            self._ensure_finalized()
            return self._code

    return DeferredLibrary
