"""Compile each kernel's code once.

numba copies all that a function calls into it, and optimises the copies again, so a kernel that lies ten calls deep is
compiled ten times. Here only small kernels are copied, which is all that inlining needs. A large one is called by its
symbol, and so each caller's cache file carries the machine code of the large kernels below it.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_MOST_LINES_TO_COPY = 400
"""The longest kernel, in lines of LLVM's text, that is copied into its callers. A higher limit lets LLVM inline more,
and lengthens compiling. It inlines nothing near this long."""
_ENVIRONMENT = "_ZN08NumbaEnv"

_Code = dict[str, Any]
"""Machine code by symbol, as numba serialises it. A callee comes before its callers."""

_loaded: dict[str, Any] = {}
"""The large kernels that this process has, by symbol."""


class _Library(JITCodeLibrary):
    """One kernel's code. `needs` has the code of all the large kernels below it."""

    symbol: str | None = None
    """The symbol by which callers reach a large kernel. It is None where they get a copy."""
    is_only_inlined = is_for_python = counts_references = False
    needs: _Code
    stored_code: Any = None
    _final_module: Any

    def _optimize_functions(self, ll_module: Any) -> None:
        """Skip numba's pipeline for each function, whose work the module's pipeline repeats."""
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Skip numba's first pipeline, which only drops reference counts, where there are none."""
        if self.counts_references:
            super()._optimize_final_module()
        else:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def finalize(self) -> None:
        self.needs = {}
        for callee in self._linking_libraries:
            if isinstance(callee, _Library):
                self.needs |= callee.needs
                if callee.symbol:
                    self.needs[callee.symbol] = callee.stored_code or callee.serialize_using_object_code()
        super().finalize()

    def _finalize_final_module(self) -> None:
        module = self._final_module
        own = [f for f in module.functions if not f.is_declaration and f.linkage == llvm.Linkage.external]
        if self.is_only_inlined:  # It needs no machine code. numba only wants a place for its environment.
            self._finalized = True
            self._get_module_for_linking()
            names = [variable.name for variable in module.global_variables if variable.name.startswith(_ENVIRONMENT)]
            self._final_module = self._module_of("".join(f'@"{name}" = common global ptr null\n' for name in names))
        elif not self.is_for_python and str(own[0]).count("\n") > _MOST_LINES_TO_COPY:
            self.symbol, self._shared_module = own[0].name, self._module_of("")
            _loaded[own[0].name] = self
        super()._finalize_final_module()

    def _module_of(self, text: str) -> Any:
        return llvm.parse_assembly(f"{self._codegen._create_empty_module(self.name)}\n{text}")


class KernelCompiler(Compiler):
    """numba's compiler, which here puts each kernel into a `_Library`."""

    def compile_extra(self, func: Any) -> Any:
        library = self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        library.enable_object_caching()
        library.is_only_inlined = self.state.flags.forceinline
        library.counts_references = self.state.flags.nrt
        library.is_for_python = not self.state.flags.no_cpython_wrapper
        return super().compile_extra(func)


def load_code(codegen: Any, needs: _Code) -> None:
    """Load the large kernels that a cached kernel calls, unless this process has them."""
    for symbol, code in needs.items():
        if symbol not in _loaded:
            _loaded[symbol] = codegen.unserialize_library(code)


def adopt(library: Any, symbol: str | None, needs: _Code, code: Any) -> None:
    """Give a library that numba has loaded from the cache the class and the fields that it had when it was stored."""
    library.__class__ = _Library
    library.symbol, library.needs, library.stored_code = symbol, needs, code
    if symbol:
        _loaded[symbol] = library
