"""The third stage: formulas are parsed, and turn columns into matrices."""

INTERCEPT = "Intercept"
