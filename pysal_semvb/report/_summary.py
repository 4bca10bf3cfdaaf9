"""A summary as text, in spreg's layout. Its printer is private, so a test compares the two."""

from ._format import RULE, number, one_line, pairs, paragraph, table
from ._report import Report

OPENING = "REGRESSION RESULTS\n------------------\n\nSUMMARY OF OUTPUT: "
CLOSING = "=" * 32 + " END OF REPORT " + "=" * 37


def render_text(report: Report) -> str:
    """Return the whole summary."""
    name_y, (first, *others) = one_line(report.name_y), report.sections()
    sizes = [
        # A long name takes the line, and the count goes below in its usual column.
        ("Dependent Variable", name_y if len(name_y) <= 12 else f" {name_y}\n{'':33}"),
        ("Number of Observations", str(report.n)),
        ("Mean dependent var", number(report.mean_y, 4)),
        ("Number of Variables", str(report.k)),
        ("S.D. dependent var", number(report.std_y, 4)),
        ("Degrees of Freedom", str(report.degrees_of_freedom)),
    ]
    return "".join(
        [
            f"{OPENING}{report.title}\n{RULE}",
            pairs([("Data set", one_line(report.name_ds))]),
            pairs([("Weights matrix", one_line(report.name_w))]),
            pairs([*sizes, *report.labelled_statistics]),
            f"\n{table(first.header, first.rows)}",
            *(f"\n{each.heading}\n{table(each.header, each.rows)}" for each in others),
            *map(paragraph, report.remarks),
            CLOSING,
        ]
    )
