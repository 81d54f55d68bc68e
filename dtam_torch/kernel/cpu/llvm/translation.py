"""A shortcut through Numba's compiler classes, by which LLVM optimises the kernel only once.

Numba optimises and compiles each function again inside every one of its callers. Here a function is
only translated, and its code is linked into the entry point that calls it. Only this file relies on
how Numba compiles; where it fails, `routines` does without it.
"""

from functools import cache
from typing import Any

from llvmlite import binding
from numba.core import cgutils, compiler, registry
from numba.core.codegen import JITCodeLibrary

from .references import Reference
from .target import CHECKS_BOUNDS


class _Translation(JITCodeLibrary):
    """A library that holds on to its code, and to that of its callees, and never compiles it."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.modules: list[Any] = []
        self.libraries: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        if not any(module is held for held in self.modules):
            self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        if library not in self.libraries:
            self.libraries.append(library)

    def add_to(self, caller: Any, name: str) -> None:
        """Give `caller` the function `name`, and all that it calls."""
        if isinstance(caller, _Translation):
            for module in self.modules:
                caller.add_ir_module(module)
        elif name not in vars(caller).setdefault("translated", set()):
            caller.translated.add(name)
            caller.add_llvm_module(self._linked(name))
        for library in self.libraries:
            caller.add_linking_library(library)

    def _linked(self, name: str) -> Any:
        texts = (cgutils.normalize_ir_text(str(module)) for module in self.modules)
        whole, *others = map(binding.parse_assembly, texts)
        for module in others:
            whole.link_in(module)
        # LLVM drops the unused arguments of an internal function: most fields of most records.
        for function in whole.functions:
            if not function.is_declaration and function.name != name:
                function.linkage = binding.Linkage.internal
        whole.verify()
        return whole


@cache
def translate(function: Any, kinds: tuple, inline: bool) -> tuple[Any, Any]:
    """The signature of `function` for arguments of the types `kinds`, and what emits a call."""
    target = registry.cpu_target
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.boundscheck = False, "numpy", CHECKS_BOUNDS
    library = _Translation(target.target_context.codegen(), function.__name__)
    result = compiler.compile_extra(
        target.typing_context, target.target_context, function, kinds, None, flags, {}, library
    )
    name = result.fndesc.mangled_name
    definition = library.modules[-1].get_global(name)
    definition.linkage = "weak_odr"  # Several entry points may each hold a copy.
    definition.attributes.add("alwaysinline" if inline else "noinline")
    # The loops are vectorised by hand, so this only stops LLVM from unrolling them.
    definition.attributes.add("optsize")
    # No store into a buffer changes a field, so a loop may keep the fields in registers.
    named = zip(result.fndesc.args, kinds, strict=True)
    references = {f"arg.{name}" for name, kind in named if isinstance(kind, Reference)}
    for argument in definition.args:
        if argument.name in references:
            argument.add_attribute("noalias")

    def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        library.add_to(context.active_code_library, name)
        if CHECKS_BOUNDS:  # Nothing else raises.
            return context.call_internal(builder, result.fndesc, signature, values)
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    return result.signature, emit_call
