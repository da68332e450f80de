"""A model as MLflow loads it. Logged models name this module, so it must keep its place."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from gnce.errors import QueryError
from gnce.estimator.estimator import Estimator


class _Pyfunc:
    def __init__(self, folder: str) -> None:
        self._estimator = Estimator(folder)

    def predict(self, model_input: Any) -> pd.DataFrame:
        """A row of the estimate's fields for each query of a list, or of a DataFrame's column `query`."""
        if isinstance(model_input, pd.DataFrame):
            if "query" not in model_input and len(model_input.columns) != 1:
                raise QueryError(f"The input has the columns {list(model_input)}. It needs one named query.")
            model_input = model_input["query"] if "query" in model_input else model_input.iloc[:, 0]
        return pd.DataFrame(map(asdict, self._estimator.estimate_many(model_input)))


def _load_pyfunc(folder: str) -> _Pyfunc:
    return _Pyfunc(folder)
