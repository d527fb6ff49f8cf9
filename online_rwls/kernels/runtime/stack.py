"""Keeping a kernel within a thread's stack, which on some systems holds only 128 KB."""

import re
from functools import partial

import llvmlite.binding as llvm

# Numbers in one `scratch`. A projection must fit, since each row would pay for the heap.
# The deepest calls, from a row through a refit to a ridge's new pivot, then take about 110 KB.
_MOST_ON_STACK = 3072
_MOST_IN_ALL = 8192  # a kernel with no more, such as a forecast, fits however its calls nest

_DEFINITION = re.compile(r"^define .*?^}$", re.MULTILINE | re.DOTALL)
_SCRATCH = re.compile(r"%\S+ = alloca double, i64 (\d+), align (\d+)$", re.MULTILINE)
_HEAP = {"@malloc(": "declare ptr @malloc(i64)\n", "@free(": "declare void @free(ptr)\n"}


def with_small_frames(module: llvm.ModuleRef, kernel: str) -> llvm.ModuleRef:
    """The same code, with each large `scratch` taken from the heap until its function returns.

    The function named `kernel` keeps its own on the stack: it may be called for every row.
    """
    text = str(module)
    if sum(int(size) for size, _ in _SCRATCH.findall(text)) <= _MOST_IN_ALL:
        return module
    if (moved := _DEFINITION.sub(partial(_moved_to_heap, kernel), text)) == text:
        return module
    return llvm.parse_assembly(moved + "".join(_HEAP[name] for name in _HEAP if name not in text))


def _moved_to_heap(kernel: str, definition: re.Match[str]) -> str:
    code = definition[0]
    if f"@{kernel}." in code.partition("\n")[0]:  # as translation.py names it
        return code
    for found in _SCRATCH.finditer(definition[0]):
        size, alignment = int(found[1]), int(found[2])
        if size > _MOST_ON_STACK:
            name, heap = found[0].split()[0], f"%heap.{found.start()}"
            code = code.replace(
                found[0],
                f"{heap} = call ptr @malloc(i64 {8 * size + alignment})\n"
                f"{heap}.past = getelementptr i8, ptr {heap}, i64 {alignment}\n"
                f"{name} = call ptr @llvm.ptrmask.p0.i64(ptr {heap}.past, i64 -{alignment})",
            ).replace("\n  ret ", f"\n  call void @free(ptr {heap})\n  ret ")
    return code
