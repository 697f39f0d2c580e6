"""The prior weights and thresholds by which hypotheses are compared, and what is reported.

The weights of a change's causes are in `gaussian/causes.py`.
"""

# Prior weights. A new change has odds of alpha, and these multiply that.

RETURN = 0.3
"""All earlier regimes together."""
OUTAGE_ENDS = 0.015
"""The odds, in each period, that the regime which a young incident interrupted is back."""
SPIKE = 4.0
"""The odds that other noise in one period passes with it. Being wrong is soon undone."""
LINE, WALK, REVERSAL = 0.5, 0.2, 0.2
"""Beside a step's: a level that moves on steadily, or at random; and a line that turns back."""
WIGGLE = 1 / 3
"""A line's moves have this standard deviation, over its speed."""
GOES_ON = (0.2, 0.7)
"""For predictions: the chance that a level moves again, after one move and after more."""

# Margins, in nats.

CLEARLY = 1.0
"""To replace the explanation in use, so that near ties do not take turns."""
TO_REPORT = 2.0
"""For a further change over an explanation that needs none. A report cannot be taken back."""
DECISIVE = 4.0
"""For outliers over a change, so that `confirm` need not wait; and for a step over a ramp."""
UNLIKELY = 3.0
"""Behind the best, at which a start's score may be interpolated."""
MARGINAL = 6.0
"""Ahead of no change, below which an alarm's cause is sought further back as well."""

# Rivals.

IN_QUESTION, IN_DOUBT = 0.03, 1e-4
"""The least odds of one that is carried forward; and of one whose further change had an alarm."""
POOR = 0.05
"""A regime with a p-value this low is weighed again sooner."""

# Times, in periods.

YOUNG = 48
"""For so long, an alarm may still be the last change's doing."""
PATIENCE = 8
"""For so long, an alarm that was put down to it may still turn out a change."""
SOON_AFTER = 16
"""Within this, a return or a like step is of the same incident, and no ramp may take it up."""
AT_ONCE = 4
"""Within this, any further change is of the same incident. Regimes so brief make it less likely."""
