"""The steps that lead from files as they come to the rows analysed are rename, join, recode and where.

`options` checks what the user asked for, and `run` applies the steps in that order.
"""
