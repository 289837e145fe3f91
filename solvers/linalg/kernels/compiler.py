"""Compiles the C kernels for the processor on first use, and keeps them in the user's cache."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_FOLDER = Path(__file__).parent
_FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC"]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + features


def _compile(target: Path, text: str | None) -> None:
    """Compile this text, or with None the kernels of this folder."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    partial = target.with_suffix(f".{platform.node()}.{os.getpid()}")
    # Generated code is vectorised already, and would take several times as long with -O3.
    sources = ["-O2", f"-I{_FOLDER}", "-xc", "-"] if text else sorted(_FOLDER.glob("*.c"))
    command = [*compiler, *_FLAGS, *map(str, sources), "-lm", "-o", str(partial)]
    for tuning in (["-march=native"], []):
        try:
            done = subprocess.run([*command, *tuning], input=text, capture_output=True, text=True)
        except OSError as error:
            raise OSError(f"slspg needs a C compiler for its kernels; set CC ({error})") from None
        if done.returncode == 0:
            partial.replace(target)
            return
    raise OSError(f"the kernels did not compile with {compiler[0]}:\n{done.stderr}")


def _load(folder: Path, name: str, text: str | None) -> ctypes.CDLL:
    if not (folder / name).exists():
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / name).exists():
                _compile(folder / name, text)
    return ctypes.CDLL(str(folder / name))


@cache
def library() -> ctypes.CDLL:
    """Return the kernels of this folder."""
    return generated(None)


@cache
def generated(text: str | None) -> ctypes.CDLL:
    """Return the library of some C code, which may include this folder's `vector.h`."""
    digest = hashlib.sha256(f"{_processor()}{_FLAGS}{os.environ.get('CC')}{text or ''}".encode())
    for source in sorted(_FOLDER.glob("vector.h" if text else "*.[ch]")):
        digest.update(source.read_bytes())
    name = f"{digest.hexdigest()[:16]}.so"
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    try:
        return _load(Path(os.environ.get("SLSPG_CACHE") or home / "slspg") / "kernels", name, text)
    except OSError:
        # Compute nodes often cannot write to the home folder, or lock a file in it.
        with tempfile.TemporaryDirectory() as folder:
            return _load(Path(folder), name, text)
