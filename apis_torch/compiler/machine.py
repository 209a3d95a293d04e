"""LLVM, set up for this very processor: from the text of a module to a function in memory."""

import functools
import threading
from typing import Any, NamedTuple

from apis_torch.compiler.cache import cached
from apis_torch.compiler.graph import NotCompilable

# The large model reaches any address, so code and its constants may be mapped far apart.
_TARGET = {"opt": 2, "reloc": "static", "codemodel": "large"}
_LOCK = threading.RLock()


class Loaded(NamedTuple):
    """The address of a module's function `run`. The code is freed with its `engine`."""

    address: int
    engine: Any


class Machine:
    def __init__(self) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        self.llvm, features = binding, binding.get_host_cpu_features()
        self.options = {"cpu": binding.get_host_cpu_name(), "features": features.flatten()}
        self.vector_bytes = 64 if features.get("avx512f") else 32
        self.identity = repr(
            [binding.llvm_version_info, binding.get_process_triple(), self.options, _TARGET]
        )

    def _target(self) -> Any:
        target = self.llvm.Target.from_triple(self.llvm.get_process_triple())
        return target.create_target_machine(**self.options, **_TARGET, jit=True)

    def load(self, text: str, optimise: bool) -> Loaded:
        code = cached(f"{self.identity} {optimise} {text}", lambda: self._compile(text, optimise))
        engine = self.llvm.create_mcjit_compiler(self.llvm.parse_assembly(""), self._target())
        engine.add_object_file(self.llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Loaded(engine.get_function_address("run"), engine)

    def _compile(self, text: str, optimise: bool) -> bytes:
        module, target = self.llvm.parse_assembly(text), self._target()
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        tuning = self.llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        builder = self.llvm.create_pass_builder(target, tuning)
        if optimise:
            builder.getModulePassManager().run(module, builder)
        else:  # enough to keep the variables of scalar functions in registers
            passes = self.llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, builder)
        return target.emit_object(module)


_machine = functools.cache(Machine)


def vector_bytes() -> int:
    return guarded(lambda: _machine().vector_bytes)


def load(text: str, *, optimise: bool = False) -> Loaded:
    return guarded(lambda: _machine().load(text, optimise))


def guarded(work: Any) -> Any:
    """LLVM serves one thread at a time."""
    with _LOCK:
        try:
            return work()
        except (ImportError, OSError, RuntimeError) as error:
            raise NotCompilable(f"LLVM cannot make code for this machine ({error})") from error
