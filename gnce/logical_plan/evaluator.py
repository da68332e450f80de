"""What the readers of plans share: a method for each type of node, and the refusal of what none can run."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from gnce.errors import QueryError
from gnce.logical_plan.nodes import NODE_TYPES, Node, Service

Function = TypeVar("Function", bound=Callable[..., Any])
Before = TypeVar("Before")
Result = TypeVar("Result")


class Evaluator(Generic[Before, Result]):
    """A reader of plans. It has a method for each type of node, such as `left_join(node, before)`.

    `before` is whatever the evaluator knows of the rows that reach the node. A subclass that lacks a method fails when
    it is imported.
    """

    def __init_subclass__(cls) -> None:
        if missing := [kind.method for kind in NODE_TYPES if not hasattr(cls, kind.method)]:
            raise TypeError(f"{cls.__name__} must have a method for each type of node, but lacks {', '.join(missing)}.")

    def evaluate(self, node: Node, before: Before) -> Result:
        result: Result = getattr(self, node.method)(node, before)
        return result

    def service(self, node: Service, before: Before) -> Result:
        raise QueryError(
            f"The query uses SERVICE {node.name}, whose graph gnce does not have. "
            "Estimate the parts apart; `gnce explain` shows each."
        )


def refusing_deep_plans(function: Function) -> Function:
    """For a function that runs a plan. Within the parser's limits, some still need more frames than Python allows."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except (RecursionError, SystemError) as error:
            if not isinstance(error.__cause__ or error, RecursionError):  # numba wraps one that a kernel's call meets.
                raise
            raise QueryError("The query's groups and subqueries are nested too deeply to run. Flatten it.") from None

    return cast(Function, guarded)
