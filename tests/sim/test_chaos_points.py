"""chaos_points.cc lists the names that the shipped code uses, and no others.

A state that is not listed is not required of any run, and a limit that no code reads tests nothing.
"""

import re
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def used_names(function):
    call = re.compile(rf'\b{function}\([^";]*"([^"]+)"')
    return {name for folder in ("client", "common", "server")
            for path in (ROOT / folder).rglob("*") if path.suffix in (".cc", ".h")
            for name in call.findall(path.read_text())}


def listed_names(table):
    text = (ROOT / "tests/sim/chaos_points.cc").read_text()
    return set(re.findall(r'\{"([^"]+)"', text.split(table + "[] = {")[1].split("};")[0]))


class ChaosPoints(unittest.TestCase):
    def test_limits(self):
        self.assertEqual(used_names("shrinkable"), listed_names("kLimits"))

    def test_states(self):
        self.assertEqual(used_names("reach"), listed_names("kStates"))


if __name__ == "__main__":
    unittest.main()
