"""Holds the server's folders to the order and the boundaries that docs/architecture.md gives."""

import re
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROTOCOL_NAMES = re.compile(
    r"drtm|\b[lp]t[-_]?occ|2pl|two[-_ ]?(phase lock|pl)|timestamp[-_ ]?order|tictoc|\bsilo\b"
    r"|ProtocolKind|CacheKind", re.IGNORECASE)


def sources(folder):
    found = [path for path in (ROOT / folder).rglob("*") if path.suffix in (".h", ".cc")]
    assert found, f"{folder} has no sources"
    return found


class Structure(unittest.TestCase):
    def setUp(self):
        page = (ROOT / "docs/architecture.md").read_text()
        self.order = re.findall(r"^\| `([a-z/]+)/` \|", page, re.MULTILINE)

    def test_every_folder_of_the_server_is_listed(self):
        folders = {f"server/{path.name}" for path in (ROOT / "server").iterdir() if path.is_dir()}
        self.assertEqual(folders, {each for each in self.order if each.startswith("server/")})

    def test_a_folder_includes_only_those_above_it(self):
        for place, folder in enumerate(self.order[1:], 1):
            later = "|".join(self.order[place + 1:]) or "tests"
            for path in sources(folder):
                backwards = re.findall(rf'#include "(?:{later}|tests)/.*"', path.read_text())
                self.assertEqual(backwards, [], path)

    def test_shared_code_names_no_protocol(self):
        for folder in ("store", "epoch", "runtime", "peer", "catalogue", "txn"):
            for path in sources(f"server/{folder}"):
                self.assertIsNone(PROTOCOL_NAMES.search(path.read_text()), path)


if __name__ == "__main__":
    unittest.main()
