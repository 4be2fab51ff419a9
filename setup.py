"""Compiles the core with mypyc. If that fails, the same source is installed to run interpreted."""

import re
import runpy
import sys
from pathlib import Path

from mypyc.build import mypycify
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

PACKAGE = Path("balancer/lagwise_balancer")

compiled = runpy.run_path(str(PACKAGE / "common/compiled.py"))


class BuildCore(build_ext):
    def run(self) -> None:
        folder = PACKAGE if self.inplace else Path(self.build_lib, PACKAGE.name)
        stamp = folder / compiled["STAMP"]
        stamp.unlink(missing_ok=True)
        self.force = True  # file times are no proof that an old object matches today's source
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            print(f"lagwise: the core will run interpreted: {error}", file=sys.stderr)
            self.extensions = []
        else:
            stamp.write_text(compiled["fingerprint"]())


def force_inlining(c_file: Path) -> None:
    """Marks the definitions of the functions in `INLINED`, for GCC and Clang."""
    names = "|".join(
        f"{Path(source).stem}.{name}".replace(".", "___")
        for source, functions in compiled["INLINED"].items()
        for name in functions
    )
    definition = re.compile(rf"^(?=\w+ \*?CPyDef_(?:\w+___)?(?:{names})\(.*\)\s\{{$)", re.MULTILINE)
    marked, count = definition.subn("inline __attribute__((always_inline)) ", c_file.read_text())
    if count:
        c_file.write_text(marked)


def core_extensions() -> list[Extension]:
    extensions: list[Extension] = mypycify(
        # A first install lacks our dependencies, so no build looks at them, and all build alike.
        # `make lint` checks the types whole.
        [
            "--config-file=",
            "--no-site-packages",
            "--ignore-missing-imports",
            "--follow-imports=silent",
            *map(str, compiled["SOURCES"]),
        ],
        group_name="lagwise_balancer.core",
        debug_level="0",
    )
    for extension in extensions:
        for source in extension.sources:
            force_inlining(Path(source))
        if sys.platform == "linux":  # or else `exp` and `log` go through glibc's old, slow wrappers
            extension.libraries = ["m"]
        extension.extra_compile_args = [
            *extension.extra_compile_args,
            "-ffp-contract=off",  # a fused multiply-add rounds differently from the interpreter
            "-fno-tree-slp-vectorize",  # a joint load of two fields stalls if they were just stored
            "-fvisibility=hidden",  # lets the compiler inline our functions into one another
            *(["-fno-plt"] if sys.platform == "linux" else []),  # calls into Python directly
        ]
    return extensions


# pip runs this file twice for the metadata before it builds, and mypyc is slow.
only_metadata = {"egg_info", "dist_info", "sdist"} & set(sys.argv)
setup(ext_modules=[] if only_metadata else core_extensions(), cmdclass={"build_ext": BuildCore})
