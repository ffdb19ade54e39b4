"""One keyword for each kind of result, in functions that were released with another."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from stmn._kinds import NETWORKS

_Result = TypeVar("_Result")
NETWORKS_KEY = NETWORKS.key


def also_named(**names: str) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Let a function take a parameter under its usual name too: `also_named(key="domain_key")`."""

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> _Result:
            for released, usual in names.items():
                if (value := keywords.pop(usual, None)) is None:
                    continue
                if released in signature.bind_partial(*arguments, **keywords).arguments:
                    msg = f"`{usual}` and `{released}` are two names for one argument. Pass only `{usual}`."
                    raise TypeError(msg)
                keywords[released] = value
            return function(*arguments, **keywords)

        signature, keyword_only = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(name, keyword_only, default=None, annotation="str | None") for name in names.values()
        ]
        parameters = sorted([*signature.parameters.values(), *added], key=lambda parameter: parameter.kind)
        call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return call

    return decorate
