"""From LLVM IR to machine code, through llvmlite. Only this file imports it, on first use."""

import functools
import weakref
from typing import Any, NamedTuple

from sgm_jax._native._graph import Unsupported

# LLVM calls the C library for what a processor lacks, such as `floor`. Unless such calls go through
# the global offset table, llvmlite's allocator reserves no room for them and ends the process.
_FLAGS = '\n!llvm.module.flags = !{!0}\n!0 = !{i32 7, !"RtLibUseGOT", i32 1}'


class Target(NamedTuple):
    """A processor, by LLVM's names."""

    triple: str
    cpu: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    @property
    def registers(self) -> int:
        return 16 if self.is_x86 and self.vector_bytes < 64 else 32


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite cannot be loaded ({error})") from error
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def host() -> Target:
    """This machine's processor, if it can run code that is made at run time."""
    llvm = _llvm()
    if not (triple := llvm.get_process_triple()).startswith(("x86_64", "aarch64", "arm64")):
        raise Unsupported(f"this processor, {triple}, is neither x86-64 nor AArch64")
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise Unsupported("this system does not let a process make executable memory") from error
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell, and then the name implies them.
        features = ""
    return Target(triple, llvm.get_host_cpu_name(), features)


def _optimized(text: str, target: Target) -> tuple[Any, Any, Any]:
    """A module, its machine, and the context that must outlive both."""
    llvm = _llvm()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, reloc="pic", codemodel="small", jit=True
    )
    context = llvm.create_context()  # LLVM frees constants only with their context.
    module = llvm.parse_assembly(text + _FLAGS, context)
    module.verify()  # On a malformed module, the passes would end the process.
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    # The code is in vectors and loops of our own choice, so only one pass is worth its time.
    if hasattr(llvm.ModulePassManager, "add_instruction_combine_pass"):
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    else:  # Before llvmlite 0.45.
        passes = llvm.create_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module)
    return module, machine, context


def assembly(text: str, target: Target) -> str:
    """The code for ``target``, which need not be this machine."""
    module, machine, _context = _optimized(text, target)
    with module:
        return machine.emit_assembly(module)


class MachineCode:
    """The function ``kernel`` of ``text``, at an ``address`` that lasts as long as this does."""

    def __init__(self, text: str, target: Target) -> None:
        module, machine, context = _optimized(text, target)
        # With llvmlite's own allocator, the code is within reach of its constants.
        engine = _llvm().create_mcjit_compiler(module, machine, use_lmm=True)
        engine.finalize_object()
        self.address: int = engine.get_function_address("kernel")
        engine.remove_module(module)
        module.close()
        weakref.finalize(self, _free, engine, context).atexit = False


def _free(engine: Any, context: Any) -> None:
    engine.close()
    context.close()
