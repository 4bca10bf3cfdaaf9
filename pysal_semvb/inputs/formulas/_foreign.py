"""What other tools' formulas can say and these cannot, and what stands for it here."""

OFFSET = (
    'There is no offset. For counts, pass family="poisson" and exposure, which is each '
    "unit's size itself, and not its logarithm."
)
FUNCTIONS = {
    "offset": OFFSET,
    "cbind": 'Put the count alone on the left, and pass family="binomial" with all the trials, '
    "successes and failures together, as exposure.",
}
BAR = (
    "Formulas have no parts after '|'. For the random effects (1 | zone), pass random=\"zone\", "
    'and for the slopes (0 + x | zone), random=Random("zone", slope="x").'
)
# They take a value from the row before, which in a long table may be another unit's.
SHIFTS = {"lag", "shift", "diff", "pct_change"}
ACROSS_UNITS = (
    "shifts along the table's rows, and so across units. To shift within each unit, make a column "
    'such as data.sort_values("time").groupby("unit")["x"].shift(), and drop the first period.'
)
