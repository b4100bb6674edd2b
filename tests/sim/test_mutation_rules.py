"""The rules of mutate.py, on small pieces of C++."""

import unittest

from tests.sim.mutation_rules import PROLOGUE, mutants_of


def mutated(source, rule=None):
    return [mutant.applied_to(source).removeprefix(PROLOGUE)
            for mutant in mutants_of("a.cc", source) if rule in (None, mutant.rule)]


class Rules(unittest.TestCase):
    def test_each_rule_changes_one_place(self):
        for source, expected in {
            "x = a < b;": ["x = a <= b;"],
            "x = a >=\n b;": ["x = a >\n b;"],
            "x = a != b;": ["x = a == b;"],
            "x = !a || b;": ["x = a || b;", "x = !a && b;"],
            "x = std::max<int>(a, b);": ["x = std::min<int>(a, b);"],
            "f(next(previous(e)));": ["f((previous(e)));", "f(next((e)));"],
            "TACTUS_TRY(check(txn));": ["(void)(check(txn));"],
            "if (f(a)) {\n  return;\n}": ["if (f(a)) if (false) {\n  return;\n}"],
        }.items():
            self.assertEqual(mutated(source), expected)

    def test_what_is_no_comparison_or_check_is_left_alone(self):
        for source in [
            "std::map<int, std::vector<T>> f(T&& a, auto&&... b) { return p->x << 1 >> 2; }",
            "template <typename T>\nbool operator<(T a);\nbool operator!() const;",
            "#include <map>\n#if A && \\\n  !B\n// a < b\n/* a ==\n b */",
            'f("a < \\" && b", \'"\', "!", R"(" a < b)", 1\'000, \'!\', 2\'000);',
            "TACTUS_CHECK(f(a) < b && c);\nlog_info(\"{}\", a == b);",
            "queue.next(1); p->next(2); enter_next(3); next(); limits<int>::max();",
            "if (a) b();\nif (auto c = f()) return;\nTACTUS_TRY_ASSIGN(x, f());",
        ]:
            self.assertEqual(mutated(source), [], source)

    def test_code_after_a_comment_or_an_assertion_is_mutated(self):
        self.assertEqual(len(mutated("// it's\nTACTUS_CHECK((a)); f(\"//\", a < b);")), 1)

    def test_an_id_outlasts_moves_and_tells_twins_apart(self):
        line = "x = a < b;\n"
        first, second = mutants_of("old/a.cc", line * 2)
        moved = mutants_of("new/a.cc", "y = c == d;\n    x = a < b;  // Why.\n")[1]
        self.assertEqual((moved.id, moved.line), (first.id, 2))
        self.assertNotEqual(first.id, second.id)
        self.assertNotEqual(first.id, mutants_of("a.cc", "x = a < c;")[0].id)


if __name__ == "__main__":
    unittest.main()
