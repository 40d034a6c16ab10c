"""Compiling an inner kernel only as far as its callers need.

numba optimises every function with all that it calls, and makes machine code for it. Python never calls an
inner kernel, so that work would be repeated at each level of calls and then thrown away. Here an inner kernel
stays as LLVM code, until an entry takes it in.

This reaches into private parts of numba. It is tried on a small example first, and is not used if that fails.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba import types

_njit: Any = numba.njit  # Its annotations leave out some of its options.


def inner_kernel(function: Any, options: dict[str, Any]) -> Any:
    """Return numba's dispatcher for a function that only other kernels call."""
    dispatcher = _njit(**options, pipeline_class=_compiler)(function)
    ignore_literals(dispatcher)
    return dispatcher


def ignore_literals(dispatcher: Any) -> None:
    """Compile a kernel once for all integers, where numba would compile it again for each constant."""
    with suppress(AttributeError):
        usual = dispatcher.get_call_template

        def get_call_template(arguments: Any, *others: Any) -> Any:
            return usual(tuple(map(types.unliteral, arguments)), *others)

        dispatcher.get_call_template = get_call_template


def _compiler(*arguments: Any) -> Any:
    """Return the compiler for one inner kernel."""
    from numba.core.compiler import Compiler

    return _linking_compiler(*arguments) if _can_link_later() else Compiler(*arguments)


@cache
def _can_link_later() -> bool:
    try:
        double = _njit(no_cpython_wrapper=True, pipeline_class=_linking_compiler)(lambda x: 2 * x)
        return bool(_njit(lambda x: double(x))(21) == 42)
    except Exception:  # numba has changed
        return False


def _linking_compiler(*arguments: Any) -> Any:
    from numba.core.compiler import Compiler

    compiler = Compiler(*arguments)
    compiler.state.library = _library_class()(compiler.state.targetctx.codegen(), "inner kernel")
    return compiler


@cache
def _library_class() -> type:
    from numba.core.codegen import JITCodeLibrary

    class UnfinishedLibrary(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            """Tidy the code a little, so that each caller has less to copy."""
            module.data_layout = self._codegen._data_layout
            passes = binding.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, self._codegen._pass_builder())

        def _optimize_final_module(self) -> None:
            """Keep the code for callers. All that is left to finish is the variables that numba will set."""
            self._code = self._final_module
            for function in self._code.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"  # so that two callers may each bring a copy
            shared = (each for each in self._code.global_variables if each.linkage == binding.Linkage.common)
            self._final_module = binding.parse_assembly("\n".join(map(str, shared)))

        def _get_module_for_linking(self) -> Any:
            self._ensure_finalized()
            return self._code

    return UnfinishedLibrary
