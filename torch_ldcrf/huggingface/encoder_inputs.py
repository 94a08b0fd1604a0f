"""Lets ``forward`` name the inputs of whichever encoder a model has.

``Trainer`` drops every column that the signature of ``forward`` lacks, such as LayoutLM's ``bbox``.
"""

from collections.abc import Callable
from functools import cache, wraps
from inspect import Parameter, signature
from types import MethodType
from typing import Any

import torch

Function = Callable[..., Any]
_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def encoding_part(model: Any) -> Any:
    """The encoder of a model that also has a decoder, or else the model."""
    return model.get_encoder() if model.config.is_encoder_decoder else model


def input_names(encoder_type: Any) -> tuple[str, ...]:
    """The keywords of an encoder's ``forward``."""
    _self, *parameters = signature(encoder_type.forward).parameters.values()
    return tuple(parameter.name for parameter in parameters if parameter.kind in _NAMED)


@cache
def _widened(forward: Function, encoder_type: Any) -> Function:
    own = signature(forward)
    *named, others = own.parameters.values()
    added = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None)
        for name in input_names(encoder_type)
        if name not in own.parameters
    ]

    @wraps(forward)
    def widened(*arguments: Any, **keywords: Any) -> Any:
        return forward(*arguments, **keywords)

    vars(widened)["__signature__"] = own.replace(parameters=[*named, *added, others])
    return widened


class WithEncoderInputs:
    """Decorates a ``forward`` that ends in ``**others``, of a class whose encoder is ``model``."""

    def __init__(self, forward: Function) -> None:
        self._forward = forward

    def __get__(self, instance: Any, owner: type | None = None) -> Function:
        if instance is None:
            return self._forward
        if torch.compiler.is_compiling():  # The compiler has no use for the signature.
            return MethodType(self._forward, instance)
        encoder_type: Any = type(encoding_part(instance.model))
        return MethodType(_widened(self._forward, encoder_type), instance)
