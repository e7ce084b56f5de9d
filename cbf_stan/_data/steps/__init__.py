"""The steps from files as they come to the rows analysed: rename, join, recode and where."""
