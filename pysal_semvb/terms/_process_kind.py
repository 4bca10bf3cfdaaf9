"""The two spatial processes, as users and messages know them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProcessKind:
    """A spatial process, as messages name it: by its `word`, or `with_lags` of x.

    `lost_at_bound` is vague at its bound. If it `lags_y`, each unit's x reaches every response.
    """

    word: str
    with_lags: str
    parameter: str
    lost_at_bound: str
    lags_y: bool

    def estimator(self, kind: str = "MAR") -> str:
        """Return the name of the class for "MAR", "MNAR" or "ML"."""
        return f"ML_{self.word}_MAR" if kind == "ML" else f"VB_{self.word}_{kind}"

    def label(self, name_y: str) -> str:
        """Return spreg's name for the parameter."""
        return f"W_{name_y}" if self.lags_y else self.parameter


ERROR = ProcessKind("Error", "Durbin error", "lambda", "the constant is", lags_y=False)
LAG = ProcessKind("Lag", "Durbin", "rho", "indirect and total impacts are", lags_y=True)
