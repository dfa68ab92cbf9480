"""The angles that a gate's name may hold, as in ``rx(pi/2)`` and ``Gzr;0.3``."""

import ast
import operator
import re
from contextlib import suppress
from math import isfinite, pi

from qiskit_gst.exceptions import GSTError

# What may stand between the brackets. No circuit's text is made of only these.
ANGLES = r"(?:[0-9.]++(?:[eE][+-]?[0-9]++)?|(?i:pi)|π|[-+*/, ]){1,100}+"

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_LONGEST = 100


def parse_angle(text: str, name: str) -> float:
    """Return the radians of a number, or of arithmetic on numbers and pi, in the gate ``name``."""
    angle = None
    if len(text) <= _LONGEST and re.fullmatch(ANGLES, text):
        spelled = re.sub(r"(?<=[0-9.]) *pi", "*pi", text.strip().lower().replace("π", "pi"))
        with suppress(SyntaxError, ValueError, ArithmeticError):
            angle = _value(ast.parse(spelled, mode="eval").body)
    if angle is None or not isfinite(angle):
        raise GSTError(
            f"Cannot read the angle {text!r:.40} of gate {name!r:.80}. Write it in radians, as in "
            "0.3 or -3*pi/4."
        )
    if abs(angle) > 4 * pi:
        raise GSTError(
            f"The angle {text} of gate {name!r:.80} is more than two turns, so it may be in "
            "degrees. Write it in radians, as in rx(pi/2)."
        )
    return angle


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name(id="pi"):
            return pi
        case ast.UnaryOp(op=sign, operand=operand):
            return -_value(operand) if isinstance(sign, ast.USub) else _value(operand)
        case ast.BinOp(left=left, op=kind, right=right) if type(kind) in _ARITHMETIC:
            return _ARITHMETIC[type(kind)](_value(left), _value(right))
    raise ValueError("not arithmetic")
