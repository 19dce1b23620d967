"""What the runs can say of a claim, as the CSV files and the page spell it."""

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
