"""A summary as text. The only module that touches spreg's printer."""

import re
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ._format import RULE, number, one_line, pairs, paragraph, table
from ._report import Report

_FILTERS_LOCK = threading.Lock()


class NSLX(SimpleNamespace):
    """A throwaway for spreg's printer, which echoes its class's name unless it has this one."""


def render_text(report: Report) -> str:
    """Print the report with spreg, then mend what its fixed-width formats cannot hold."""
    from spreg.output import output

    rows = report.coefficients
    # Placeholders keep the users' words out of the patterns below.
    sheet = NSLX(
        title=report.title,
        name_ds="\0",
        name_w="\0",
        name_y="\0",
        n=report.n,
        k=report.k,
        mean_y=0.0,
        std_y=0.0,
        betas=rows[["coefficients"]].to_numpy(),
        vm=np.diag(rows["std_err"] ** 2),
        output=pd.DataFrame(
            {"var_names": "", "var_type": "x", "regime": 0, "equation": 0}, rows.index
        ),
        other_top=pairs(report.labelled_statistics),
    )
    # The printer uses pandas in deprecated ways. Filters are global, so one thread at a time.
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        output(sheet, vm=False, other_end="\0")

    printed = re.sub(rf"{RULE} +Variable.*\n{RULE}(?:.*\n)*?{RULE}", "\0", sheet.summary, count=1)
    for label in ("Mean dependent var", "S.D. dependent var", "Degrees of Freedom"):
        printed = re.sub(rf"({label} *:) *\S+", "\\1\0", printed, count=1)
    name_y, (first, *others) = one_line(report.name_y), report.sections()
    closing = [f"\n{each.heading}\n{table(each.header, each.rows)}" for each in others]
    fills = [
        one_line(report.name_ds).rjust(12),
        one_line(report.name_w).rjust(12),
        name_y.rjust(12) if len(name_y) <= 12 else f" {name_y}\n{'':33}",
        number(report.mean_y, 4).rjust(12),
        number(report.std_y, 4).rjust(12),
        str(report.degrees_of_freedom).rjust(12),
        table(first.header, first.rows),
        "".join([*closing, *map(paragraph, report.remarks)]),
        "",
    ]
    parts = re.split(" *\0", printed)
    return "".join(part + fill for part, fill in zip(parts, fills, strict=True))
