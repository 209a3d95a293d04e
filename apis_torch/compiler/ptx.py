"""A program as PTX, which NVIDIA's driver translates for its card.

It is the CPU's module with blocks of one particle, so both draw the same noise. The C library's
functions come from NVIDIA's libdevice.
"""

import re
from importlib.util import find_spec
from pathlib import Path

from apis_torch.compiler.arguments import array_slot
from apis_torch.compiler.cache import cached
from apis_torch.compiler.graph import NotCompilable
from apis_torch.compiler.loops import module_text
from apis_torch.compiler.machine import guarded
from apis_torch.compiler.program import Program

ENTRY = "kernel"
_TRIPLE, _OLDEST_CARD = "nvptx64-nvidia-cuda", "sm_60"
# On Linux, torch's CUDA builds bring Triton. The extra `cuda` installs the other.
_LIBDEVICE_FOLDERS = {"triton": "backends/nvidia/lib", "nvidia": "cu13/nvvm/libdevice"}
_C_FUNCTION = re.compile(r"declare \w+ @(\w+)\(")  # LLVM's own have a dot in their names


def ptx_of(program: Program) -> bytes:
    """Its entry takes the argument words, and the number of particles in all series."""
    text = module_text(program, 1, 8)
    if names := _C_FUNCTION.findall(text):
        text = re.sub(rf"@({'|'.join(names)})\(", r"@__nv_\1(", text)
    return guarded(lambda: _cached(f"{text}\n{_entry(program)}", bool(names)))


def _entry(program: Program) -> str:
    words = array_slot(program, len(program.arrays))
    registers = "\n".join(
        f"%{name}32 = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x() "
        f"%{name} = zext i32 %{name}32 to i64"
        for name in ("ctaid", "ntid", "tid")
    )
    return f"""
    define ptx_kernel void @{ENTRY}(ptr byval([{words} x i64]) align 8 %arguments, i64 %tasks) {{
    {registers}
    %earlier = mul i64 %ctaid, %ntid
    %task = add i64 %earlier, %tid
    %next = add i64 %task, 1
    %exists = icmp slt i64 %task, %tasks
    br i1 %exists, label %work, label %end
    work: call void @run(ptr %arguments, i64 %task, i64 %next)
    br label %end
    end: ret void }}"""


def _libdevice() -> bytes:
    for package, folder in _LIBDEVICE_FOLDERS.items():
        for root in getattr(find_spec(package), "submodule_search_locations", None) or ():
            if (file := Path(root, folder, "libdevice.10.bc")).is_file():
                return file.read_bytes()
    raise NotCompilable("a GPU's kernel needs libdevice, which the extra `cuda` installs")


def _cached(text: str, calls_c: bool) -> bytes:
    from llvmlite import binding as llvm

    def compiled() -> bytes:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(_TRIPLE).create_target_machine(cpu=_OLDEST_CARD, opt=2)
        heading = f'target triple = "{_TRIPLE}"\ntarget datalayout = "{target.target_data}"'
        module = llvm.parse_assembly(f"{heading}\n{text}")
        module.verify()
        # Inlined, what a particle carries stays in registers.
        for function in module.functions:
            if function.name.startswith(("run", "routine", "draw")):
                function.add_function_attribute("alwaysinline")
        if calls_c:
            library = llvm.parse_bitcode(_libdevice())
            library.triple, library.data_layout = module.triple, module.data_layout
            module.link_in(library)
        for function in module.functions:
            if function.name != ENTRY and not function.is_declaration:
                function.linkage = "internal"
        builder = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(1))
        builder.getModulePassManager().run(module, builder)
        return target.emit_assembly(module).encode()

    return cached(f"{llvm.llvm_version_info} {_OLDEST_CARD} {text}", compiled)
