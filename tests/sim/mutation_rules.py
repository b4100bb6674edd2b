"""The rules that make mutants of C++ source.

They rely on clang-format's layout, in which a binary operator has white space on both sides, and a
template's angle bracket or a reference's && does not.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import PurePath

# The start and end of some source, and the text that replaces it.
Edit = tuple[int, int, str]

NOT_CODE = re.compile(r"""//[^\n]* | /\*.*?\*/ | ^[ ]*\#(?:\\\n|[^\n])* | R"(\w*)\(.*?\)\1"
                        | "(?:\\.|[^"\\\n])*" | (?<!\w)'(?:\\.|[^'\\\n])+'""",
                      re.DOTALL | re.MULTILINE | re.VERBOSE)

# A weaker assertion and a different message change nothing that a test may rely on.
NOT_BEHAVIOUR = re.compile(r"\b(?:TACTUS_CHECK|static_assert|log_\w+|fmt::format)\(")

# A mutant may leave a variable unused, or mix && with || without parentheses.
PROLOGUE = "".join(f'#pragma GCC diagnostic ignored "-W{warning}"\n' for warning in [
    "parentheses", "type-limits", "unused-but-set-variable", "unused-function", "unused-parameter",
    "unused-variable"]) + "#line 1\n"


@dataclass(frozen=True)
class Mutant:
    id: str  # Lasts while the file keeps its name and the changed lines keep their words.
    file: str
    line: int
    rule: str
    before: str  # The changed lines, as one.
    after: str
    edit: Edit

    def applied_to(self, source: str) -> str:
        start, end, text = self.edit
        return PROLOGUE + source[:start] + text + source[end:]


def closing_parenthesis(code: str, inside: int) -> int:
    depth = 0
    for place in range(inside, len(code)):
        depth += {"(": 1, ")": -1}.get(code[place], 0)
        if depth < 0:
            return place
    return len(code)


def code_only(source: str) -> str:
    """The source with blanks for all that must not be mutated."""
    code = NOT_CODE.sub(lambda found: " " * len(found[0]), source)
    for call in NOT_BEHAVIOUR.finditer(code):
        end = closing_parenthesis(code, call.end())
        code = code[:call.end()] + " " * (end - call.end()) + code[end:]
    return code


Rule = Callable[[str], Iterator[Edit]]


def swap(before: str, after: str, *pairs: tuple[str, str]) -> Rule:
    """Exchanges each pair's tokens, where they stand between the two patterns."""
    others = dict(pairs) | {right: left for left, right in pairs}
    pattern = re.compile(f"{before}({'|'.join(map(re.escape, others))})(?={after})")
    return lambda code: ((*found.span(1), others[found[1]]) for found in pattern.finditer(code))


def replace(pattern: str, text: str) -> Rule:
    """Replaces the pattern's first group."""
    return lambda code: ((*found.span(1), text) for found in re.finditer(pattern, code))


def disable_guards(code: str) -> Iterator[Edit]:
    """Makes an `if` that only leaves never do so. Its condition is still evaluated."""
    for found in re.finditer(r"\bif \(", code):
        end = closing_parenthesis(code, found.end())
        declares = re.search(r";|\w [=] ", code[found.end():end])
        if not declares and re.match(r"\)\s*\{?\s*(return|continue|break)\b", code[end:]):
            yield end, end + 1, ") if (false)"


RULES: dict[str, Rule] = {
    "boundary": swap(r"\s", r"\s", ("<", "<="), (">", ">=")),
    "equality": swap(r"\s", r"\s", ("==", "!=")),
    "logic": swap(r"\s", r"\s", ("&&", "||")),
    "extreme": swap(r"\bstd::", r"[(<]", ("min", "max")),
    "negation": replace(r"(?<!operator)(!)(?!=)", ""),
    "step": replace(r"(?<![\w.>:])(next|previous)\((?!\))", ""),
    "ignored-error": replace(r"\b(TACTUS_TRY)\(", "(void)"),
    "guard": disable_guards,
}


def mutants_of(file: str, source: str) -> list[Mutant]:
    code = code_only(source)
    edits = sorted((edit, name) for name, rule in RULES.items() for edit in rule(code))
    twins: Counter[str] = Counter()
    mutants = []
    for (start, end, text), rule in edits:
        head = source[source.rfind("\n", 0, start) + 1:start]
        tail = source[end:].partition("\n")[0].partition("  //")[0]
        before, after = (" ".join((head + middle + tail).split())
                         for middle in (source[start:end], text))
        twins[key := f"{before}\n{after}"] += 1
        digest = hashlib.sha256(f"{key}\n{twins[key]}".encode()).hexdigest()[:6]
        mutants.append(Mutant(f"{PurePath(file).name}:{digest}", file,
                              source.count("\n", 0, start) + 1, rule, before, after,
                              (start, end, text)))
    return mutants
