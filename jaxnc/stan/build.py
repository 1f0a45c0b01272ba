"""Building a Stan program into a shared library with the user's CmdStan, once."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from jaxnc.runtime.extras import require
from jaxnc.stan.syntax import FORMATTING

# Raise it when the layout of the cache changes. A change of `entry.cpp` changes each key by itself.
CACHE_VERSION = 1
_ENTRY = Path(__file__).with_name("entry.cpp")
_INSTALL = "`conda install -c conda-forge cmdstan` installs CmdStan with all that it needs."
# CmdStan's own makefile supplies the compiler, the flags and the libraries. Its copy of SUNDIALS
# may be unfit for a shared library, so a model that calls those solvers then gets one of its own.
# Python may have loaded an older C++ library than CmdStan's, so the model depends on neither.
_RULE = """
ifeq ($(OS),Linux)
JAXNC_ALONE = -Wl,--as-needed -static-libstdc++ -Wl,--exclude-libs,ALL
endif
JAXNC_LINK = $(LINK.cpp) $(JAXNC_ALONE) -shared "$(JAXNC)/model.o" -o "$(JAXNC)/model.so"
JAXNC_SOLVERS = $(SUNDIALS_CVODES) $(SUNDIALS_IDAS) $(SUNDIALS_KINSOL) $(SUNDIALS_NVECSERIAL)
jaxnc-library: $(SUNDIALS_TARGETS) $(TBB_TARGETS)
\t$(COMPILE.cpp) -fPIC -fvisibility=hidden "$(JAXNC)/entry.cpp" -o "$(JAXNC)/model.o"
\t$(JAXNC_LINK) $(LDLIBS) $(SUNDIALS_TARGETS) $(TBB_TARGETS) 2>/dev/null || \\
\t{ $(CXX) -O2 -fPIC -w -r -nostdlib $(INC_SUNDIALS) \\
\t$(patsubst %.o,-x c %.c,$(sort $(JAXNC_SOLVERS))) \\
\t-include $(SUNDIALS)/include/stan_sundials_printf_override.hpp \\
\t-o "$(JAXNC)/solvers.o" && $(JAXNC_LINK) "$(JAXNC)/solvers.o" $(LDLIBS) $(TBB_TARGETS); }
"""


def _cmdstan() -> Path:
    try:
        return Path(require("cmdstanpy", "stan").cmdstan_path())
    except ValueError as error:
        raise RuntimeError(
            f"No CmdStan was found: {error} Set the variable CMDSTAN to its folder, or call "
            f"cmdstanpy.set_cmdstan_path. {_INSTALL}"
        ) from error


def _stanc(program: Path, *options: str) -> str:
    command = [str(_cmdstan() / "bin" / "stanc"), f"--include-paths={program.parent}", *options]
    try:
        done = subprocess.run([*command, str(program)], capture_output=True, encoding="utf-8")
    except OSError as error:
        raise RuntimeError(
            f"CmdStan's compiler could not be run: {error}. Run `make build` in {_cmdstan()}."
        ) from error
    if done.returncode:
        raise ValueError(f"Stan cannot compile {program}. Mend this in it:\n{done.stderr.strip()}")
    return done.stdout


def parsed(program: Path) -> str:
    """The program with the files that it includes, as stanc writes it out; or its first error."""
    return _stanc(program, *FORMATTING)


def _cache() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("JAXNC_CACHE") or home / "jaxnc") / f"stan-v{CACHE_VERSION}"


def _compile(folder: Path) -> None:
    shutil.copy(_ENTRY, folder)
    (folder / "rule.mk").write_text(_RULE)
    make = [os.environ.get("MAKE", "make"), "-f", "makefile", "-f", str(folder / "rule.mk")]
    try:
        done = subprocess.run(
            [*make, f"JAXNC={folder}", "jaxnc-library"], cwd=_cmdstan(), capture_output=True,
            encoding="utf-8", errors="replace",
        )  # fmt: skip
    except OSError as error:
        raise RuntimeError(f"Building a Stan model needs `make`: {error}. {_INSTALL}") from error
    if done.returncode:
        raise RuntimeError(
            "The C++ compiler failed on this Stan model. Check that one is installed, that CmdStan "
            f"is 2.32 or later, and that it builds its own example. {_INSTALL}\n"
            + done.stderr[-2000:]
        )


def library_for(text: str) -> Path:
    """The library of a program. It takes about half a minute the first time."""
    with tempfile.TemporaryDirectory() as name:
        header = Path(name, "model.hpp")
        settings = _cmdstan() / "make" / "local"
        program = Path(name, "model.stan")
        program.write_text(text, "utf-8")
        _stanc(program, "--name=program_model", "--filename-in-msg=model.stan", f"--o={header}")
        parts = [x.read_bytes() for x in (_ENTRY, settings) if x.exists()]
        # The header records the options, which hold paths that change nothing.
        parts += [x for x in header.read_bytes().splitlines() if b"stancflags" not in x]
        digest = hashlib.sha256(b"\n".join([*parts, f"{_cmdstan()}{_RULE}".encode()]))
        library = _cache() / f"{digest.hexdigest()[:32]}.so"
        if not library.exists():
            library.parent.mkdir(parents=True, exist_ok=True)
            _compile(Path(name))
            # Another process must never see half a file.
            draft = library.with_suffix(f".{Path(name).name}")
            Path(shutil.move(Path(name, "model.so"), draft)).replace(library)
    return library
