"""The shell and the one-line subcommands, against one real cluster."""

import json
import os
import pty
import select
import shutil
import subprocess
import unittest

from tests.cluster.cluster import BIN, Cluster, run

OK = {"ok": True}


def value(text):
    return {"ok": True, "value": text}


def rows(*pairs):
    return {"ok": True, "rows": [list(pair) for pair in pairs]}


class ShellTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)
        cls.cluster.up()

    def setUp(self):
        self.cluster.tactus("table", "create", "t")
        self.addCleanup(self.cluster.tactus, "table", "drop", "t")

    def converse(self, *turns):
        """Each turn is a line and its reply, or the name of its error."""
        replies = self.cluster.script(*(line for line, _ in turns))
        self.assertEqual(len(replies), len(turns))
        for (line, expected), reply in zip(turns, replies):
            if isinstance(expected, str):
                self.assertEqual(list(reply), ["ok", "error", "message"], line[:80])
                self.assertEqual((reply["ok"], reply["error"]), (False, expected), reply)
            else:
                self.assertEqual(reply, expected, line[:80])

    def test_replies_are_exactly_these_lines(self):
        script = 'put t a 1\nadd t b 2\nget t a\nget t c\nscan t "" ""\ndelete t a\n'
        self.assertEqual(self.cluster.tactus("shell", "--json", input=script),
                         '{"ok":true}\n{"ok":true}\n{"ok":true,"value":"1"}\n'
                         '{"ok":true,"value":null}\n{"ok":true,"rows":[["a","1"],["b","2"]]}\n'
                         '{"ok":true}\n')

    def test_any_bytes_are_keys_and_values(self):
        self.converse(('put t "" ""', OK), ('get t ""', value("")),
                      (r'put t "a b" "\"\\\n\x00é"', OK), ('get t "a b"', value('"\\\n\0é')),
                      (r'put t "\xff" "\xc3\x28"', OK), (r'get t "\xff"', value({"hex": "c328"})),
                      ('scan t b ""', rows(({"hex": "ff"}, {"hex": "c328"}))))
        self.assertEqual(self.cluster.tactus("scan", "t", "", ""),
                         '"" ""\n"a b" "\\"\\\\\\n\\x00é"\n"\\xff" "\\xc3("\n')

    def test_add(self):
        self.converse(("add t n 5", OK), ("add t n -7", OK), ("get t n", value("-2")),
                      ("add t n 1.5", "invalid_argument"),
                      ("add t n 9223372036854775808", "invalid_argument"),
                      ("put t s text", OK), ("add t s 1", "invalid_argument"),
                      ("get t s", value("text")), ("get t n", value("-2")))

    def test_scan_is_in_byte_order_across_partitions_and_pages(self):
        pairs = [(f"{i:05}", "v" * 900) for i in range(6000)]
        self.cluster.script("begin", *(f"put t {k} {v}" for k, v in pairs), "commit")
        self.converse(('scan t "" ""', rows(*pairs)), ("scan t 00010 00013", rows(*pairs[10:13])),
                      ('scan t 05000 "" 2', rows(*pairs[5000:5002])), ('scan t "" "" 0', rows()),
                      ("scan t 9 1", rows()), ('scan t "" "" -1', "invalid_argument"))

    def test_nested_transactions(self):
        self.converse(("begin", OK), ("put t outer 1", OK),
                      ("begin", OK), ("put t undone 1", OK), ("delete t outer", OK), ("abort", OK),
                      ("begin", OK), ("put t inner 1", OK), ("commit", OK), ("commit", OK),
                      ("begin", OK), ("begin", OK), ("put t tentative 1", OK), ("commit", OK),
                      ("abort", OK), ('scan t "" ""', rows(("inner", "1"), ("outer", "1"))),
                      ("commit", "invalid_argument"), ("abort", "invalid_argument"))

    def test_levels(self):
        for level in ("serializable", "snapshot", "repeatable-read", "read-committed",
                      "read-uncommitted"):
            self.converse((f"begin {level}", OK), ("add t n 1", OK), ("commit", OK))
        self.converse(("get t n", value("5")), ("begin eventual", "invalid_argument"),
                      ("begin", OK), ("begin snapshot", "invalid_argument"), ("commit", OK))

    def test_a_conflict_ends_the_transaction_and_the_shell_goes_on(self):
        with self.cluster.shell() as first, self.cluster.shell() as second:
            for shell, mine in ((first, "1"), (second, "2")):
                for line in ("begin", "get t k", f"put t k {mine}"):
                    self.assertTrue(shell.ask(line)["ok"])
            self.assertEqual(first.ask("commit"), OK)
            self.assertEqual(second.ask("commit")["error"], "conflict")
            self.assertEqual(second.ask("commit")["error"], "invalid_argument")
            self.assertEqual(second.ask("get t k"), value("1"))

    def test_the_end_of_input_undoes_an_open_transaction(self):
        ran = self.cluster.attempt("shell", "--json", input="begin\nput t k v")
        self.assertIn("not committed", ran.stderr)
        self.converse(("get t k", value(None)))

    def test_limits(self):
        key, big = "k" * 4096, "v" * 2**20
        self.converse((f"put t {key} {big}", OK), (f"get t {key}", value(big)),
                      (f"put t {key}k v", "too_large"), (f"get t {key}k", "too_large"),
                      (f"put t k {big}v", "too_large"),
                      ("begin", OK), *((f"put t {i} {big}", OK) for i in range(15)),
                      (f"put t 15 {big}", "too_large"), ("abort", OK),
                      *[("begin", OK)] * 64, ("begin", "too_large"), *[("abort", OK)] * 64,
                      ("get t 0", value(None)))

    def test_mistakes_get_an_error_each(self):
        self.converse(("get missing k", "not_found"), ("put missing k v", "not_found"),
                      (r'get "\xff" k', "not_found"), ("call missing 1", "not_found"),
                      ("gte t k", "invalid_argument"), ("get t", "invalid_argument"),
                      ("put t k v w", "invalid_argument"), ('get t "k', "invalid_argument"),
                      ("begin", OK), ("call tactus.get t k", "invalid_argument"), ("commit", OK))

    def test_habits_from_other_databases_get_advice(self):
        for line, advice in (("rollback", '"abort"'), ("tables", '"table list"'),
                             ("scan t", 'scan TABLE "" ""'), ("put t k two words", "double quotes"),
                             ("call missing", '"plugins"')):
            self.assertIn(advice, self.cluster.script(line)[0]["message"])

    def test_another_of_the_clusters_ports_is_named_for_what_it_is(self):
        for address, cause in ((f"127.0.0.1:{self.cluster.port + 1}", "such as a live page"),
                               (self.cluster.status()["nodes"][0]["address"], "may be a node")):
            self.assertIn(cause, run("tactus", "status", "--cluster", address).stderr)

    def test_call(self):
        self.converse(("call tactus.put t k v", value("")), ("call tactus.get t k", value("=v")))
        self.assertEqual(self.cluster.tactus("call", "tactus.get", "t", "k"), "=v\n")

    def test_scripts_as_editors_save_them(self):
        text = "put t k é\r\n\r\n# A comment.\r\n  get t k  \r\n"
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            script = text.encode(encoding).decode(errors="surrogateescape")
            self.assertEqual(self.cluster.tactus("shell", input=script), "ok\né\n", encoding)

    def test_a_script_in_text_fails_at_its_end(self):
        ran = self.cluster.attempt("shell", input="get t\nput t k v\n")
        self.assertEqual((ran.returncode, ran.stdout), (1, "ok\n"))
        self.assertIn("line 1: invalid_argument: usage: get TABLE KEY", ran.stderr)

    def test_one_liners_take_their_arguments_as_typed(self):
        tactus = self.cluster.tactus
        for text in ("two words", "[1,2]", "{}", "", "status", "-5", "a\\nb"):
            self.assertEqual(tactus("put", "t", text, text), "")
            self.assertEqual(json.loads(tactus("get", "t", text, "--json")), value(text))
            tactus("delete", "t", text)
        tactus("put", "--", "t", "--key", "1")
        tactus("add", "t", "n", "-3")
        self.assertEqual(tactus("get", "t", "n"), "-3\n")
        self.assertEqual(tactus("get", "t", "none"), "(absent)\n")
        self.assertEqual(tactus("scan", "t", "", "", "1"), "--key 1\n")
        ran = self.cluster.attempt("get", "missing", "k")
        self.assertEqual((ran.returncode, ran.stdout), (1, ""))
        self.assertIn("missing", ran.stderr)

    def test_tables(self):
        tactus = self.cluster.tactus
        tactus("table", "create", "h", "--index", "hash", "--prefix-bytes", "2")
        self.assertEqual(json.loads(tactus("table", "list", "--json"))["tables"], [
            {"name": "h", "index": "hash", "partitioning": "prefix", "prefix_bytes": 2},
            {"name": "t", "index": "btree", "partitioning": "key", "prefix_bytes": 0}])
        self.converse(("put h k v", OK), ('scan h "" ""', "invalid_argument"),
                      ("table create h", "invalid_argument"), ("table drop h", OK),
                      ("get h k", "not_found"), ("table drop h", "not_found"))
        self.assertEqual(tactus("table", "list"), "t  btree  by key\n")

    def test_the_cluster_is_named_by_a_flag_or_the_environment(self):
        address = self.cluster.address
        silent = f"127.0.0.1:{self.cluster.port + 48}"
        for flags, variable in (([], address), (["--cluster", address], silent),
                                (["--cluster", f"{silent},{address}"], "")):
            ran = run("tactus", "get", "t", "k", *flags, env={"TACTUS_CLUSTER": variable})
            self.assertEqual(ran.stdout, "(absent)\n", ran.stderr)

    def test_a_terminal_has_help_editing_and_history(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        shell = subprocess.Popen([shutil.which("setsid"), "--ctty", BIN / "tactus", "shell",
                                  "--cluster", self.cluster.address],
                                 stdin=theirs, stdout=theirs, stderr=theirs,
                                 env={"HOME": self.cluster.dir, "TERM": "xterm"})
        self.addCleanup(shell.wait)
        self.addCleanup(shell.kill)
        os.close(theirs)

        def type_and_wait(keys, *expected):
            os.write(ours, keys.encode())
            seen = b""
            for part in expected:
                while part.encode() not in seen:
                    self.assertTrue(select.select([ours], [], [], 60)[0], seen)
                    seen += os.read(ours, 4096)
                seen = seen.partition(part.encode())[2]

        type_and_wait("", "tactus> ")
        type_and_wait("help\n", "scan TABLE FROM TO", "tactus> ")
        type_and_wait("dd t é 2\x01a\n", "ok", "tactus> ")  # Ctrl-A goes to the line's start.
        type_and_wait("\x10\n", "ok", "tactus> ")  # Ctrl-P recalls it.
        type_and_wait("beg\t\n", "tactus[1]> ")
        type_and_wait("add t é 100", "100")
        type_and_wait("\x03add t é 3\n", "ok", "tactus[1]> ")  # Ctrl-C drops only the line.
        type_and_wait("commit\n", "ok", "tactus> ")
        type_and_wait("quit\n")
        self.assertEqual(shell.wait(), 0)
        self.converse(("get t é", value("7")))
        self.assertIn("help", (self.cluster.dir / ".tactus_history").read_text())


if __name__ == "__main__":
    unittest.main()
