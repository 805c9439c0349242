"""Finds misspelt states and site types among the constants of a model's source.

A comparison with such a name is never true, so the rates would be wrong without a word.
"""

import ast
import inspect
import linecache
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from kmc_epr.base.errors import KmcEprError, meant_choice, suggestion
from kmc_epr.models.model_file import ModelFile

STATE, SITE_TYPE = "state", "site type"
# What each member of a `Site` gives.
GIVES = dict.fromkeys(("state", "becomes", "at", "neighbour"), STATE)
GIVES |= dict.fromkeys(("type", "type_at"), SITE_TYPE)

Code = Mapping[str, Sequence[ast.AST]]  # pieces of source, by their file


def names_in(model: ModelFile) -> dict[str, tuple[str, ...]]:
    return {STATE: model.states, SITE_TYPE: model.site_types.names if model.site_types else ()}


def unknown_name(name: object, noun: str, choices: Sequence[str]) -> str:
    return f"no {noun} is called {name!r}; {suggestion(name, choices)}"


def code_of_rates(model: ModelFile) -> Code:
    """The rate functions within a larger program, and the top-level statements that they use."""
    code: dict[str, list[ast.AST]] = {}
    for move in model.moves:
        with suppress(AttributeError, SyntaxError):  # no plain function, or no plain Python
            compiled = inspect.unwrap(move.rate).__code__
            module = ast.parse("".join(linecache.getlines(compiled.co_filename)))
            code.setdefault(compiled.co_filename, []).extend(
                node
                for node in ast.walk(module)
                if _defines_function_at(node, compiled.co_firstlineno)
                or (node in module.body and _defines_any(node, compiled.co_names))
            )
    return code


def _defines_function_at(node: ast.AST, line: int) -> bool:
    if isinstance(node, ast.FunctionDef):
        return line == (node.decorator_list[0].lineno if node.decorator_list else node.lineno)
    return isinstance(node, ast.Lambda) and line == node.lineno


def _defines_any(node: ast.AST, names: Sequence[str]) -> bool:
    match node:
        case ast.FunctionDef(name=name) | ast.Assign(targets=[ast.Name(id=name)]):
            return name in names
    return False


def _items(node: ast.AST) -> list[ast.AST]:
    """The keys or elements of a collection that is written out, or else the expression itself."""
    match node:
        case ast.Dict(keys=parts) | ast.Set(elts=parts) | ast.Tuple(parts) | ast.List(parts):
            return [item for part in parts if part for item in _items(part)]
        case ast.ListComp(elt=part) | ast.SetComp(elt=part) | ast.MatchValue(value=part):
            return _items(part)
    return [node]


def _comparisons(node: ast.AST) -> list[tuple[ast.AST, ast.AST]]:
    """The pairs of expressions that a node compares, or of which it seeks one in the other."""
    match node:
        case ast.Compare(one, [ast.Eq() | ast.NotEq() | ast.Is() | ast.IsNot()], [other]):
            return [(one, other), (other, one)]
        case ast.Compare(one, [ast.In() | ast.NotIn()], [other]):
            # With a mere string on the right, this seeks a part of it.
            is_listed = _items(other) != [other]
            return [(one, other), (other, one)] if is_listed else [(one, other)]
        case ast.Match(subject=one, cases=cases):
            return [(one, case.pattern) for case in cases]
        case ast.Subscript(value=table, slice=key, ctx=ast.Load()):
            return [(key, table)]
        case ast.Call(func=ast.Attribute(value=table, attr="get"), args=[key, *_]):
            return [(key, table)]
        case ast.Call(func=ast.Attribute(value=table, attr="count"), args=[key]):
            return [(table, key)]
    return []


def _passed(nodes: Sequence[ast.AST]) -> dict[ast.AST, list[ast.expr]]:
    """For each use of a parameter, all that the calls of its function pass for it."""
    found: dict[ast.AST, list[ast.expr]] = {}
    calls = [(ast.unparse(node.func), node.args) for node in nodes if isinstance(node, ast.Call)]
    for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
        names = [node for node in ast.walk(function) if isinstance(node, ast.Name)]
        own = [arguments for called, arguments in calls if called == function.name]
        for place, parameter in enumerate(function.args.args):
            uses = [name for name in names if name.id == parameter.arg]
            if own and all(isinstance(use.ctx, ast.Load) for use in uses):
                found |= {use: [a for given in own for a in given[place:][:1]] for use in uses}
    return found


def _meetings(nodes: Sequence[ast.AST]) -> Iterator[tuple[str, list[ast.Constant], bool]]:
    """Yields STATE or SITE_TYPE, the constants that it plainly meets, and whether as dict keys."""
    values: dict[str, list[ast.AST]] = {}
    passed = _passed(nodes)
    for node in nodes:
        match node:
            case (
                ast.Assign(targets=[ast.Name(id=name)], value=value)
                | ast.For(target=ast.Name(id=name), iter=value)
                | ast.comprehension(target=ast.Name(id=name), iter=value)
            ):
                values.setdefault(name, []).append(value)
            case ast.Subscript(ast.Name(id=name), ctx=ast.Store()) | ast.Attribute(
                ast.Name(id=name), "setdefault" | "update" | "add" | "append"
            ):
                values.setdefault(name, []).append(node)  # it holds more than is written out

    def resolved(node: ast.AST) -> ast.AST:
        """Follows a variable that is set only once."""
        is_fixed = isinstance(node, ast.Name) and len(values.get(node.id, ())) == 1
        return values[ast.unparse(node)][0] if is_fixed and node not in passed else node

    def noun_of(node: ast.AST, seen: tuple[ast.AST, ...] = ()) -> str | None:
        if node in passed:
            seen = (*seen, node)  # a function may call itself
            arguments = (a for a in map(resolved, passed[node]) if a not in seen)
            nouns = {noun_of(argument, seen) for argument in arguments}
            return nouns.pop() if len(nouns) == 1 else None
        member = node.func if isinstance(node, ast.Call) else node
        return GIVES.get(member.attr) if isinstance(member, ast.Attribute) else None

    for pair in (pair for node in nodes for pair in _comparisons(node)):
        one, other = (list(map(resolved, _items(resolved(side)))) for side in pair)
        if len(nouns := set(map(noun_of, one))) == 1 and (noun := nouns.pop()):
            constants = [x for x in other if isinstance(x, ast.Constant) and x.value is not None]
            yield noun, constants, isinstance(resolved(pair[1]), ast.Dict)


def _words(nodes: Sequence[ast.AST]) -> Iterator[ast.Constant]:
    """Yields the strings of each collection, variable or comparison, which a state could meet."""
    for node in nodes:
        match node:
            case ast.Compare(left=ast.Call(func=ast.Attribute(attr="lower" | "upper"))):
                continue  # the other case is meant
            case ast.Compare():
                parts: Sequence[ast.AST] = [node.left, *node.comparators]
            case ast.Assign():
                keys = (key.slice for key in node.targets if isinstance(key, ast.Subscript))
                parts = [node.value, *keys]
            case ast.Dict() | ast.Set() | ast.MatchValue():
                parts = [node]
            case _:
                continue
        items = (item for part in parts for item in _items(part))
        yield from (x for x in items if isinstance(x, ast.Constant) and isinstance(x.value, str))


def _typos(nodes: Sequence[ast.AST], model: ModelFile) -> Iterator[tuple[ast.Constant, str]]:
    """Yields each constant that should be a state or a site type, with which of the two."""
    names = names_in(model)
    for noun, constants, are_keys in _meetings(nodes):
        strangers = [constant for constant in constants if constant.value not in names[noun]]
        # A dict may hold more than states, as long as it holds one.
        if names[noun] and strangers and (strangers == constants or not are_keys):
            yield strangers[0], noun
    known = (*names[STATE], *names[SITE_TYPE])
    # A word that is looked up as it stands, as in PRESSURE["co"], has a use of its own.
    others = set(model.defaults) | {
        node.slice.value
        for node in nodes
        if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load)
        if isinstance(node.slice, ast.Constant)
    }
    for word in _words(nodes):
        if word.value not in {*known, *others} and (meant := meant_choice(str(word.value), known)):
            yield word, STATE if meant in names[STATE] else SITE_TYPE


def refuse_typos(model: ModelFile, code: Code) -> None:
    for file, pieces in code.items():
        nodes = list(dict.fromkeys(node for piece in pieces for node in ast.walk(piece)))
        for constant, noun in _typos(nodes, model):
            problem = unknown_name(constant.value, noun, names_in(model)[noun])
            raise KmcEprError(f"{file}, line {constant.lineno}: {problem}")
