"""numba's compiler, without the work that our kernels do not need.

As it comes, numba optimises each helper and makes machine code of it, and then does so again in
every function that calls it. It also copies each field of a named tuple at every call and use.
Most of a first run would go to that. This module leans on numba's internals, which is why
``pyproject.toml`` bounds its version.
"""

from collections import Counter
from typing import Any, ClassVar

from llvmlite import binding
from numba.core import codegen, compiler, ir, lowering, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.datamodel import default_manager

_OWN_PACKAGE = __name__.partition(".")[0] + "."


class _KernelCode(codegen.JITCodeLibrary):
    """Optimised once, when the helpers have been linked in."""

    _codegen: Any

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # It only unpacks Python's arguments, and is long.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        # The hot loops are spelled out in vectors, so these would only make more code to compile.
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperCode(_KernelCode):
    """Stays as LLVM's input, since only its copies inside kernels ever run."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    # numba would write the address of the function's environment into its machine code.
    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Lower(lowering.Lower):
    """Keeps the arguments off the stack, from where each use would load a whole named tuple."""

    def init(self) -> None:
        super().init()
        names = {
            label: [statement.target.name for statement in block.find_insts(ir.Assign)]
            for label, block in self.blocks.items()
        }
        assignments = Counter(name for own in names.values() for name in own)
        # What the first block assigns, and no other, is known in all of them.
        self._singly_assigned_vars |= {n for n in names[min(names)] if assignments[n] == 1}


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "ldcrf_lowering"
    lowering_class = _Lower


class _RememberingTypes:
    """numba's typing context, which would try every overload of ``+`` at each of its uses."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if self._signatures.get(key) is None:
            found = self._context.resolve_function_type(function, arguments, keywords)
            self._signatures[key] = found
        return self._signatures[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class _TypeInference(typed_passes.NopythonTypeInference):
    _name = "ldcrf_type_inference"

    def run_pass(self, state: Any) -> bool:
        context = state.typingctx
        state["typingctx"] = _RememberingTypes(context)
        try:
            return bool(super().run_pass(state))
        finally:
            state["typingctx"] = context


# Kernels have no closures, ``with`` blocks, array expressions, branches on types or references to
# release.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    _TypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class KernelCompiler(compiler.CompilerBase):
    """For a function that Python calls."""

    code = _KernelCode

    def define_pipelines(self) -> list[PassManager]:
        state: Any = self.state
        state.library = self.code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes = PassManager("ldcrf")
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


class HelperCompiler(KernelCompiler):
    """For a function that only kernels call."""

    code = _HelperCode


def _pass_our_tuples_whole(kind: type) -> None:
    """As one argument, not one for each field of each array. Others' tuples are left alone."""
    usual: Any = default_manager._handlers[kind]

    class Whole(usual):
        def get_argument_type(self) -> Any:
            return self.get_value_type()

        def as_argument(self, builder: Any, value: Any) -> Any:
            return value

        from_argument = as_argument

    def model_of(manager: Any, named_tuple: Any) -> Any:
        is_ours = named_tuple.instance_class.__module__.startswith(_OWN_PACKAGE)
        return (Whole if is_ours else usual)(manager, named_tuple)

    default_manager.register(kind, model_of)


_pass_our_tuples_whole(types.NamedTuple)
_pass_our_tuples_whole(types.NamedUniTuple)
