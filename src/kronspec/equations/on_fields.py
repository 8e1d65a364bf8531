"""An operator applied to a `Field`."""

from typing import Any

import numpy as np

from ..errors import ProblemError
from ..fields.field import Field
from .expression import Derivative, Expression, Operation, U, nodes
from .formula import to_data

_COEFFICIENT_TOL = 1e-13  # about the least that every format reaches


def applied_to_field(operator: Expression, field: Field) -> Field:
    """The field that an expression, linear in the placeholder u, is for this one. Collective.

    Derivatives are taken as they were written, so a flux is formed before its divergence. On
    pieces they are those of each piece.
    """
    space = field._space
    breaks = field.breaks if any(field.breaks) else None

    def coefficient(factor: Expression) -> Any:
        data = to_data(factor)
        if not callable(data) or isinstance(data, Field):
            return data
        settings = {"box": space.box, "comm": space.comm, "format": space.format.name}
        return Field.interpolate(data, breaks=breaks, tol=_COEFFICIENT_TOL, **settings)

    images: dict[Expression, Any] = {}
    for node in nodes(operator, containing=U.name):
        if isinstance(node, Derivative):
            if node.axis >= space.dim:
                raise ProblemError(
                    f"the operator has more axes than the field, whose box has dimension "
                    f"{space.dim}; laplacian and div_grad take dim={space.dim}"
                )
            images[node] = images[node.operands[0]].diff(node.axis)
        elif isinstance(node, Operation):
            a, b = (images[one] if one in images else coefficient(one) for one in node.operands)
            images[node] = a + b if node.function is np.add else a * b
        else:
            images[node] = field
    return images.get(operator) or field * 0.0
