"""The installed tree and the Debian packages, used where the checkout cannot be seen."""

import os
import re
import shutil
import tempfile
import unittest
from pathlib import Path

from tests.cluster.cluster import BIN
from tests.install.tutorial import (ROOT, follow_tutorial, obstacle_to_running_apart, output_of,
                                    run_apart)

BUILD = BIN.parent.resolve()


def scratch_folder(cleanup) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="tactus-test-")).resolve()
    cleanup(shutil.rmtree, folder)
    return folder


def providers_of(names: set[str]) -> list[str]:
    """The installed packages that have, or provide, one of these names."""
    listed = output_of("dpkg-query", "--show", "--showformat=${binary:Package} ${Provides}\\n")
    return [line.split()[0] for line in listed.splitlines() if names & set(re.split("[ ,:]", line))]


class InstalledTree(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        if obstacle := obstacle_to_running_apart():
            raise unittest.SkipTest(obstacle)
        folder = scratch_folder(cls.addClassCleanup)
        output_of("cmake", "--install", BUILD, "--prefix", folder / "first")
        cls.prefix = (folder / "first").rename(folder / "moved here")

    def setUp(self) -> None:
        self.folder = scratch_folder(self.addCleanup)

    def bash(self, script: str) -> str:
        return run_apart(f"set -e; test ! -e '{ROOT}/README.md'\n{script}", self.folder,
                         self.prefix / "bin", hidden=[ROOT, BUILD])

    def test_the_tutorial_which_ends_with_tpcc_on_three_nodes(self) -> None:
        follow_tutorial(self.folder, self.bash)

    def test_an_example_is_a_project_of_its_own(self) -> None:
        self.bash(f"""
            cmake -G Ninja -S '{self.prefix}/share/tactus/examples/inventory' -B build
            cmake --build build --target inventory_test
            ctest --test-dir build --no-tests=error""")

    def test_the_manual_has_no_broken_link(self) -> None:
        manual = self.prefix / "share/doc/tactus"
        links = [page.parent / link for page in [manual / "README.md", *manual.glob("docs/*.md")]
                 for link in re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", page.read_text())]
        self.assertIn(manual / "docs/../client/examples/bank", links)
        self.assertEqual([link for link in links if not link.exists()], [])

    def test_a_plugin_is_optimised_unless_its_project_says_otherwise(self) -> None:
        for number, (flag, expected) in enumerate((("", ["-O2"]), ("-DCMAKE_BUILD_TYPE=Debug", []),
                                                   ("-DCMAKE_CXX_FLAGS=-Og", ["-Og"]))):
            commands = self.bash(f"""
                cmake -G Ninja -S '{self.prefix}/share/tactus/examples/bank' -B {number} {flag} >&2
                ninja -C {number} -t commands bank.so | grep -e ' -c '""")
            self.assertEqual(re.findall(r" (-O\w)", commands), expected, flag)

    def test_every_header_and_pkg_config(self) -> None:
        headers = sorted(path.name for path in self.prefix.glob("include/tactus/*.h"))
        (self.folder / "main.cc").write_text(
            "".join(f"#include <tactus/{header}>\n" for header in headers) + """
            int main() { return tactus::Client::connect({.cluster = "no port"}).ok() ? 1 : 0; }""")
        (self.folder / "tree").symlink_to(self.prefix)
        self.bash("""
            export PKG_CONFIG_PATH=$(dirname $(find tree/ -name tactus.pc))
            g++ -std=c++20 -Wall -Werror main.cc $(pkg-config --cflags --libs tactus)
            LD_LIBRARY_PATH=$(pkg-config --variable=libdir tactus) ./a.out""")


@unittest.skipUnless(shutil.which("dpkg-shlibdeps"), "this is not Debian")
class Packages(unittest.TestCase):
    def test_each_depends_on_all_that_it_loads(self) -> None:
        folder = scratch_folder(self.addCleanup)
        output_of("cpack", "--config", BUILD / "CPackConfig.cmake", "-B", folder)
        depends, needed = {}, {}
        for package in folder.glob("*.deb"):
            name = output_of("dpkg-deb", "--field", package, "Package").strip()
            field = output_of("dpkg-deb", "--field", package, "Depends")
            depends[name] = {choice.split()[0] for choice in re.split("[,|]", field)}
            output_of("dpkg-deb", "--extract", package, folder / name)
            needed[name] = set()
            for path in (folder / name).rglob("*"):
                if path.is_file() and path.read_bytes().startswith(b"\x7fELF"):
                    dynamic = output_of("readelf", "--dynamic", path)
                    self.assertNotRegex(dynamic, "RUNPATH|RPATH", path)
                    needed[name] |= set(re.findall(r"Shared library: \[(.*)\]", dynamic))

        self.assertEqual(set(depends), {"tactus", "libtactus0.1", "libtactus-dev"})
        self.assertEqual(depends["libtactus-dev"], {"libtactus0.1"})
        self.assertTrue(any(library.startswith("librocksdb") for library in needed["tactus"]))
        self.assertNotRegex(" ".join(depends["libtactus0.1"]), "rocksdb|verbs")
        for name in ("tactus", "libtactus0.1"):
            files = output_of("dpkg-query", "--listfiles", *providers_of(depends[name])).split()
            self.assertLessEqual(needed[name], {Path(file).name for file in files}, name)


@unittest.skipUnless(shutil.which("apt-cache") and (BUILD / "build.ninja").exists(),
                     "this is not Debian, or not Ninja")
class ListsOfPackages(unittest.TestCase):
    """This machine has more than they name, so a build that succeeds here says nothing of them."""

    def assert_has_the_headers(self, packages: list[str], objects: str) -> None:
        """`objects` matches the start of the object files' paths."""
        headers = {os.path.normpath(header)
                   for record in output_of("ninja", "-C", BUILD, "-t", "deps").split("\n\n")
                   if re.match(objects, record)
                   for header in re.findall(r"^ +(/usr/(?:include|lib)/.*)", record, re.M)}
        self.assertIn("/usr/include/xxhash.h", headers)
        needed = output_of("apt-cache", "depends", "--recurse", "--important", *packages)
        files = output_of("dpkg-query", "--listfiles",
                          *providers_of(set(re.findall(r"^\w\S*", needed, re.M))))
        self.assertEqual(headers - set(files.splitlines()), set())

    def test_the_manuals_list_is_enough_for_fetch_content(self) -> None:
        section = (ROOT / "docs/installing.md").read_text().partition("## FetchContent")[2]
        command = re.findall(r"apt-get install (.*?)```", section, re.S)[0]
        self.assert_has_the_headers(command.replace("\\", "").split(),
                                    "proto/|common/|client/CMakeFiles/|server/procedure/")

    def test_the_build_list_is_enough_for_the_programs(self) -> None:
        listed = output_of("bash", "-c", "source deploy/common.sh; packages_for build", cwd=ROOT)
        # The microbenchmark is built only where its library is found.
        self.assert_has_the_headers(listed.split(), "(?!tests/|bench/micro/)")


if __name__ == "__main__":
    unittest.main()
