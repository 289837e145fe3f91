"""Precompiles the headers of Firedrake's kernels into a folder, and prints the flag that uses them.

The tests compile over a thousand kernels, and half of each compilation is spent on reading
`petsc.h`. A compiler that cannot use the precompiled file reads the headers as before.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import petsctools
from pyop2.compilation import sniff_compiler

# Every kernel begins with these.
HEADERS = "complex.h", "math.h", "petsc.h"

folder = Path(sys.argv[1])
header, compiled = folder / "kernels.h", folder / "kernels.h.gch"
if not compiled.exists():
    folder.mkdir(parents=True, exist_ok=True)
    header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
    includes = tuple(petsctools.get_petsc_dirs(prefix="-I", subdir="include"))
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"])(includes)
    unfinished = folder / "unfinished"
    command = [compiler.cc, *compiler.cflags, "-c", "-x", "c-header", "-o", unfinished, header]
    subprocess.run(command, check=True)
    unfinished.rename(compiled)
print(shlex.join(["-include", str(header)]))
