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
    spreg_name: str
    lost_at_bound: str
    lags_y: bool

    def estimator(self, kind: str = "MAR") -> str:
        """Return the name of the class for "MAR", "MNAR" or "ML"."""
        return f"ML_{self.word}_MAR" if kind == "ML" else f"VB_{self.word}_{kind}"

    def label(self, name_y: str) -> str:
        """Return spreg's name for the parameter."""
        return self.spreg_name.format(name_y)


ERROR = ProcessKind("Error", "Durbin error", "lambda", "lambda", "the constant is", lags_y=False)
LAG = ProcessKind("Lag", "Durbin", "rho", "W_{}", "indirect and total impacts are", lags_y=True)
