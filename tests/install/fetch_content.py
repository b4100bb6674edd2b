"""Follows the tutorial with FetchContent in place of find_package, from this repository's HEAD.

It compiles the client library afresh, which takes minutes, so ctest does not run it:

    python3 -m tests.install.fetch_content [--programs]
"""

import argparse
import os
import re
import tempfile
from pathlib import Path

from tests.cluster.cluster import BIN
from tests.install.tutorial import (ROOT, check_outputs, output_of, read_tutorial, run_apart,
                                    script_of)


def compiled(build: Path) -> set[str]:
    """The folders of Tactus that have an object file."""
    top = build / "_deps" / "tactus-build"
    return {str(path.relative_to(top)).partition("/CMakeFiles")[0] for path in top.rglob("*.o")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--programs", action="store_true",
                        help="build the programs that way too, and do not use those in build/bin")
    parser.add_argument("--jobs", default=str(os.cpu_count()), help="compilers at a time")
    options = parser.parse_args()

    files, steps = read_tutorial()
    manual = (ROOT / "docs" / "installing.md").read_text()
    fetching = re.findall(r"^include\(FetchContent\)\n.*?(?=^```)", manual, re.M | re.S)[0]
    files["CMakeLists.txt"] = re.sub(r"find_package\(.*\n", fetching, files["CMakeLists.txt"])
    commit = output_of("git", "-C", ROOT, "rev-parse", "HEAD").strip()

    with tempfile.TemporaryDirectory(prefix="tactus-test-") as name:
        folder = Path(name)
        build = folder / "build"
        for file, text in files.items():
            (folder / file).write_text(text)

        def make(*flags: str) -> None:
            output_of("cmake", "--build", build, "--parallel", options.jobs, *flags)

        output_of("cmake", "-S", folder, "-B", build, f"-DTACTUS_URL={ROOT.as_uri()}",
                  f"-DTACTUS_COMMIT={commit}", f"-DTACTUS_BUILD_PROGRAMS={options.programs}")
        make("--target", "tickets")
        assert not compiled(build), compiled(build)
        make("--target", "tickets_test")
        assert not compiled(build) & {"proto", "client"}, compiled(build)
        make()
        print("compiled:", *sorted(compiled(build)), flush=True)
        assert "client" in compiled(build)
        assert all(re.fullmatch("proto|common.*|client|server/procedure.*", each)
                   for each in compiled(build))
        output_of("cmake", "--install", build, "--prefix", folder / "installed")
        assert not (folder / "installed").exists()

        programs = BIN
        if options.programs:
            make("--target", "tactus_programs")
            programs = build / "_deps" / "tactus-build" / "bin"
        steps = [step for step in steps if not step.commands.startswith("cmake")]
        check_outputs(steps, run_apart(script_of(steps), folder, programs))
    print("the tutorial works with FetchContent")


if __name__ == "__main__":
    main()
