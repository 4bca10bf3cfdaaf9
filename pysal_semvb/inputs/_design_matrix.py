"""A design matrix, with its spatial lags and regimes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array


@dataclass(frozen=True)
class Lags:
    """The places of the covariates whose spatial lags follow them, once for each order."""

    covariates: tuple[int, ...] = ()
    orders: int = 0


@dataclass(frozen=True)
class Design:
    """An (n, k) design. Its columns form one block for each regime, each led by its constant.

    `unsplit` is one such block for all the units. Only the `omitted` rows may hold NaN. Where unit
    effects stand for the constants, `kept` has the columns' places in those blocks.
    """

    values: Array
    names: tuple[str, ...]
    omitted: Array
    unsplit: Array
    regimes: pd.Categorical | None = None
    lags: Lags = Lags()
    kept: Array | None = None

    @property
    def n_regimes(self) -> int:
        """The number of blocks."""
        return 1 if self.regimes is None else len(self.regimes.categories)

    def columns_by_covariate(self) -> list[list[int]]:
        """Return each regime's copy of each covariate: its own column, and then its lags'."""
        width, lagged = self.unsplit.shape[1], self.lags.covariates
        first_lag = width - len(lagged) * self.lags.orders
        families = [[column] for column in range(1, first_lag)]
        for place, covariate in enumerate(lagged):
            families[covariate] += range(first_lag + place, width, len(lagged))
        return [own[family].tolist() for own in self.columns_by_regime() for family in families]

    def columns_by_regime(self) -> Array:
        """Return the (regimes, width) places of the blocks' columns, but for absorbed constants."""
        blocks = np.arange(self.unsplit.shape[1] * self.n_regimes).reshape(self.n_regimes, -1)
        return blocks if self.kept is None else self.kept.searchsorted(blocks)

    def regime_contrasts(self, width: int) -> dict[str, Array]:
        """Return, by variable, rows of this width that give zero if all regimes share it.

        Unit effects absorb the constants, but for the shifts between regimes that units move among.
        """
        if self.regimes is None or self.n_regimes == 1:
            return {}
        columns = self.columns_by_regime()[:, int(self.kept is not None) :].T
        identity, prefix = np.eye(width), f"{self.regimes.categories[0]}_"
        contrasts = {}
        if self.kept is not None and (shifts := self.kept % self.unsplit.shape[1] == 0).any():
            contrasts["CONSTANT"] = identity[np.flatnonzero(shifts)]
        return contrasts | {
            self.names[own[0]].removeprefix(prefix): identity[own[1:]] - identity[own[0]]
            for own in columns
        }

    def standardised(self) -> tuple[Array, Array]:
        """Return the centred and scaled columns, and the map from their coefficients to ours.

        An omitted row is zero, which makes its response a residual.
        """
        scaled, to_raw = np.array(self.values, order="F"), np.eye(len(self.names))
        scaled[self.omitted], whole = 0, self.n_regimes == 1 and not self.omitted.any()
        if self.kept is not None:  # Centring is left to `Problem.within`.
            spreads = scaled[~self.omitted].std(axis=0)
            to_raw /= np.where(spreads > 0, spreads, 1.0)
            return scaled * to_raw.diagonal(), to_raw
        width = len(self.names) // self.n_regimes
        for column in range(len(self.names)):
            constant = column - column % width
            if column != constant:
                rows = slice(None) if whole else scaled[:, constant] != 0
                part = scaled[rows, column]
                centre, spread = part.mean(), part.std() or 1.0
                scaled[rows, column] = (part - centre) / spread
                to_raw[column, column], to_raw[constant, column] = 1 / spread, -centre / spread
        return scaled, to_raw

    @property
    def constants(self) -> Array:
        """One for each column that is a constant, and zero for the others."""
        if self.kept is not None:
            return np.zeros(len(self.names))
        return (np.arange(len(self.names)) % (len(self.names) // self.n_regimes) == 0) * 1.0
