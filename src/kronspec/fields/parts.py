"""The real part, the imaginary part and the conjugate of a tensor. None communicates."""

import numpy as np

from ..basis.decay import EPS
from ..formats.full import FullTensor
from ..formats.mode_product import core_products
from ..formats.tensor import Tensor
from ..formats.trains.train import TensorTrain
from ..formats.tucker import Tucker
from .trains.values import summed


def conjugate(tensor: Tensor) -> Tensor:
    if isinstance(tensor, TensorTrain):
        return tensor.conj()
    if isinstance(tensor, Tucker):
        return Tucker(tensor.core.conj(), [f.conj() for f in tensor.factors], tensor.comm)
    return FullTensor(tensor.slab().conj(), tensor.shape, tensor.comm)


def real_part(tensor: Tensor) -> Tensor:
    if tensor.dtype.kind != "c":
        return tensor
    if isinstance(tensor, TensorTrain):
        return summed([tensor.real_part()])
    if not isinstance(tensor, Tucker):
        return FullTensor(np.ascontiguousarray(tensor.slab().real), tensor.shape, tensor.comm)
    # U = [Re U, Im U] [I; iI], and with real factors the core alone has an imaginary part.
    factors = [np.hstack([f.real, f.imag]) for f in tensor.factors]
    core = core_products(tensor.core, [np.kron([[1], [1j]], np.eye(r)) for r in tensor.ranks])
    return Tucker(core.real.copy(), factors, tensor.comm).truncated(EPS * tensor.norm())


def imaginary_part(tensor: Tensor) -> Tensor:
    return real_part(tensor * -1j) if tensor.dtype.kind == "c" else tensor * 0.0
