"""Reads a formula's text through a whitelist of syntax. The text is never run."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from functools import reduce

from ..errors import InputError, brief, suggest
from .formula import COMPONENTS, OPERATIONS, VARIABLES, Builder, Formula

MOST_CHARACTERS = 20_000
MOST_NESTING = 100

_TYPOGRAPHY = {
    "^": "**", "\u2212": "-", "\u2013": "-", "π": " pi ", "\u00d7": "*", "·": "*", "⋅": "*", "÷": "/",
    "²": "**2", "³": "**3", "≤": "<=", "≥": ">=", "≠": "!=", "\u200b": "", "\ufeff": "",
}  # fmt: skip
_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "mod",
           ast.BitAnd: "and", ast.BitOr: "or"}  # fmt: skip
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ALIASES = {"ln": "log", "minimum": "min", "maximum": "max", "e1": "exp1", "power": "pow", "fabs": "abs"}
_ALIASES |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
FUNCTIONS = sorted([name for name in OPERATIONS if name.isalnum() and name != "neg"] + ["hypot", "mod"])
CONSTANTS = {"pi": math.pi, "e": math.e}
_LATER = frozenset(COMPONENTS[3:])  # a parameter may have such a name, and then hides the component
RESERVED = frozenset([*VARIABLES, "h", "pi", *FUNCTIONS, *_ALIASES]) - _LATER


class _Reader:
    def __init__(self, allowed: Collection[str], parameters: Mapping[str, Formula]) -> None:
        self.builder = Builder()
        self.allowed = allowed
        self.parameters = parameters
        self._included: dict[str, int] = {}

    def name(self, name: str) -> int:
        if name not in self.parameters and name not in self.allowed:
            # Other letter case will do, except that T and U are too likely to mean something else.
            alike = [known for known in (*self.parameters, *self.allowed) if known.lower() == name.lower()]
            name = alike[0] if len(alike) == 1 and alike[0] not in ("t", "u") else name
        if name in self.parameters:
            if name not in self._included:
                self._included[name] = self.builder.include(self.parameters[name])[0]
            return self._included[name]
        if name in self.allowed:
            return self.builder.variable(name)
        if name.lower() == "pi" or name in CONSTANTS:
            return self.builder.number(CONSTANTS[name.lower()])
        known = [*(one for one in self.allowed if one not in _LATER), *self.parameters, "pi"]
        verb = "cannot be used here" if name in (*VARIABLES, "h") else "is not known"
        raise InputError(f"the name {brief(name)} {verb}. {suggest(name, known)[:-1]}")

    def operate(self, name: str, *operands: int) -> int:
        apply, zero = self.builder.apply, self.builder.number(0)
        if name in (">", ">="):
            return apply(name.replace(">", "<"), *reversed(operands))
        if name in ("and", "or"):
            return apply("min" if name == "and" else "max", *(apply("!=", step, zero) for step in operands))
        if name == "mod":
            return apply("-", operands[0], apply("*", operands[1], apply("floor", apply("/", *operands))))
        return apply(name, *operands)

    def call(self, written: str, operands: list[int]) -> int:
        name = _ALIASES.get(written.lower(), written.lower())
        if name not in FUNCTIONS:
            raise InputError(f"the function {brief(written)} is not known. {suggest(name, FUNCTIONS)[:-1]}")
        apply = self.builder.apply
        if name in ("min", "max", "hypot"):
            if len(operands) < 2:
                raise InputError(f"{name} takes two or more arguments")
            if name == "hypot":
                return apply("sqrt", reduce(lambda a, b: apply("+", a, b), (apply("*", s, s) for s in operands)))
            return reduce(lambda a, b: apply(name, a, b), operands)
        arity = 2 if name == "mod" else OPERATIONS[name].arity
        if len(operands) != arity:
            hint = " (decimals are written with a point)" if len(operands) > arity else ""
            raise InputError(f"{name} takes {arity} argument{'s' * (arity > 1)}, got {len(operands)}{hint}")
        return self.operate(name, *operands)

    def read(self, node: ast.AST, depth: int = 0) -> int:
        if depth > MOST_NESTING:
            raise InputError(f"it is nested more than {MOST_NESTING} deep")
        depth += 1
        match node:
            case ast.Constant(value=int() | float() as value):
                return self.builder.number(float(value))
            case ast.Name(id=name):
                return self.name(name)
            case ast.BinOp(op=op) if type(op) in _BINARY:
                # A long sum leans left in the tree. Walk it in a loop: it is not nested as written.
                chain = []
                while isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
                    chain.append((_BINARY[type(node.op)], node.right))
                    node = node.left
                step = self.read(node, depth)
                for name, right in reversed(chain):
                    step = self.operate(name, step, self.read(right, depth))
                return step
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.read(operand, depth)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self.operate("neg", self.read(operand, depth))
            case ast.UnaryOp(operand=operand):
                return self.operate("==", self.read(operand, depth), self.builder.number(0))
            case ast.BoolOp(op=op, values=values):
                name = "and" if isinstance(op, ast.And) else "or"
                return reduce(lambda a, b: self.operate(name, a, b), [self.read(v, depth) for v in values])
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(o) in _COMPARISONS for o in ops):
                steps = [self.read(v, depth) for v in (left, *rest)]
                tests = [self.operate(_COMPARISONS[type(o)], *steps[k : k + 2]) for k, o in enumerate(ops)]
                return reduce(lambda a, b: self.operate("and", a, b), tests)
            case ast.IfExp(test=test, body=body, orelse=other):
                return self.operate("where", *(self.read(v, depth) for v in (test, body, other)))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self.call(name, [self.read(v, depth) for v in args])
            case ast.Tuple():
                raise InputError("it holds a comma outside a function's arguments")
        raise InputError("only numbers, names, arithmetic, comparisons and plain calls such as sin(x) are allowed")


def parse(key: str, text: str, allowed: Collection[str], parameters: Mapping[str, Formula] | None = None) -> Formula:
    """The formula in `text`, which may name the `allowed` variables and the parameters."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{key}: the formula has {len(text)} characters, and the limit is {MOST_CHARACTERS}.")
    plain = " ".join(text.translate(str.maketrans(_TYPOGRAPHY)).split())
    reader = _Reader(allowed, parameters or {})
    hint = ""
    try:
        if "#" in plain:
            raise InputError("it holds a '#'")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(plain, mode="eval")
        return reader.builder.finish(reader.read(tree.body))
    except InputError as error:
        cause = str(error)
    except SyntaxError as error:
        cause = f"it is not a valid expression ({error.msg})" if plain else "it is empty"
        if re.search(r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d)[a-zA-Z(]", plain):
            hint = " Write products with *, as in 2*x."
    except (RecursionError, MemoryError):
        cause = "it is nested too deeply, or has too many terms"
    except (OverflowError, ValueError):
        cause = "it holds a number that is too large, or a character that is not allowed"
    if ("comma" in cause or "valid" in cause) and re.search(r"\d,\d", plain):
        hint = f" Decimals are written with a point: {brief(re.sub(r'(?<=[0-9]),(?=[0-9])', '.', plain))}."
    raise InputError(f"{key}: cannot read the formula {brief(text)}: {cause}.{hint}")
