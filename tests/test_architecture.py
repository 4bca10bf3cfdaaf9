"""What keeps the source easy to extend: few files ask which model they have, and names differ."""

import ast
from collections import Counter
from pathlib import Path

import pysal_semvb

PACKAGE = Path(pysal_semvb.__file__).parent
# The attributes that stand for an option, and the classes that stand for a kind of model.
OPTIONS = {
    *("counts", "totals", "panel", "periods", "cells", "serial", "effects", "has_effects", "kept"),
    *("nugget", "noise", "log_kappa", "se", "sampling_variance", "indirect", "is_indirect"),
    *("mechanism", "selection", "absences", "psi_y", "estimated", "bounds", "bounded", "n_bounded"),
    *("transform", "curve", "curves", "is_learned", "learns_curve", "first_shape", "lags_y"),
    *("has_closed_form", "gaps_integrate_out", "every"),
}
TRUTH_OPERATORS = {ast.And, ast.Or, ast.Not, ast.Is, ast.IsNot}
# Those that read the options, or simulate from their own.
MAY_ASK = {"inputs", "datasets"}


def conditions(tree):
    """Yield every expression that is tested, compared or combined as a truth value."""
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif TRUTH_OPERATORS & set(map(type, ast.iter_child_nodes(node))):
            yield node


def lines_that_ask(package):
    """Return, by file, the number of lines on which a condition names one of the `OPTIONS`."""
    found = {}
    for path in sorted(package.rglob("*.py")):
        tests = conditions(ast.parse(path.read_text("utf-8")))
        nodes = (node for test in tests for node in ast.walk(test))
        lines = {node.lineno for node in nodes if getattr(node, "attr", None) in OPTIONS}
        if lines and path.relative_to(package).parts[0] not in MAY_ASK:
            found[path.relative_to(package).as_posix()] = len(lines)
    return found


def test_at_most_a_dozen_files_ask_what_kind_of_model_they_have():
    found = lines_that_ask(PACKAGE)
    assert 0 < len(found) <= 12, found
    assert not [name for name in found if name.startswith(("report/", "terms/", "likelihoods/"))]


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    names = Counter(
        node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
