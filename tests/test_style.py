"""Habits of the source that its readers rely on, and that no linter checks."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for folder in ("smdp_gym", "planners", "experiments")
    for path in (ROOT / folder).rglob("*.py")
}
NODES = [(name, node) for name, text in SOURCES.items() for node in ast.walk(ast.parse(text))]


def places(is_found):
    return [f"{name}:{node.lineno}" for name, node in NODES if is_found(node)]


def files(is_found):
    return {name for name, node in NODES if is_found(node)}


def test_packed_assignments_are_rare():
    def is_packed(node):
        if not isinstance(node, ast.Assign) or not isinstance(node.targets[0], ast.Tuple):
            return False
        is_several = len(node.targets[0].elts) > 1
        return is_several and isinstance(node.value, ast.Tuple | ast.GeneratorExp)

    n_lines = sum(text.count("\n") for text in SOURCES.values())
    assert len(places(is_packed)) <= n_lines / 1000


def test_a_walrus_is_a_whole_condition():
    conditions = {id(node.test) for _, node in NODES if isinstance(node, ast.If | ast.While)}
    assert places(lambda node: isinstance(node, ast.NamedExpr) and id(node) not in conditions) == []


def test_no_text_is_multiplied_by_a_flag():
    def is_words(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return isinstance(node, ast.JoinedStr) or (is_text and " " in node.value)

    def multiplies_words(node):
        is_product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        return is_product and (is_words(node.left) or is_words(node.right))

    assert places(multiplies_words) == []


def test_messages_name_options_as_data():
    """A keyword in plain text would reach the command's users, who need a flag."""
    docstrings = {id(node.value) for _, node in NODES if isinstance(node, ast.Expr)}

    def spells_a_keyword(node):
        if not isinstance(node, ast.Constant) or not isinstance(node.value, str):
            return False
        return id(node) not in docstrings and re.search(r"(^|[ (])[a-z_]{3,}=", node.value)

    quote_python = {
        "planners/evaluation/recording.py",
        "planners/policies/plan.py",
        "smdp_gym/envs/attributes.py",
        "smdp_gym/envs/registry.py",
        "smdp_gym/envs/single.py",
    }
    quote_the_command = {
        "experiments/cli/options.py",
        "experiments/speed/paths.py",
        "experiments/workflows/template.py",
    }
    assert files(spells_a_keyword) == quote_python | quote_the_command


def test_only_kernels_and_single_steps_compare_a_positions_markers():
    def compares_a_marker(node):
        if not isinstance(node, ast.Compare):
            return False
        return any(
            ast.unparse(each) in ("OVER", "UNSEEN", "NO_CHOICE") for each in node.comparators
        )

    assert files(compares_a_marker) == {
        "planners/evaluation/advantages.py",
        "planners/evaluation/recording.py",
        "smdp_gym/envs/dynamics.py",
        "smdp_gym/envs/encodings.py",
        "smdp_gym/envs/features.py",
        "smdp_gym/envs/networks/dynamics.py",
        "smdp_gym/envs/networks/environments.py",
        "smdp_gym/envs/positions.py",
        "smdp_gym/envs/single.py",
    }


def test_planners_ask_the_solver_about_the_kind_of_horizon():
    def tests_the_horizon(node):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Is | ast.IsNot):
            tested = node.left
        elif isinstance(node, ast.BoolOp):
            tested = node.values[0]
        elif isinstance(node, ast.If | ast.IfExp):
            tested = node.test
        else:
            return False
        return ast.unparse(tested).removeprefix("not ").endswith("model.horizon")

    testing = {name for name in files(tests_the_horizon) if name.startswith("planners/")}
    assert testing == {"planners/horizons/choice.py"}
