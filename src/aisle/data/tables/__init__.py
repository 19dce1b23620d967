"""Read a user's table, from its bytes to its numbers.

`formats` opens a file as a `Sheet`: `layout` finds the header and rows, `numbers` the decimal mark,
and `summaries` drops totals. `columns` and `types` turn the sheet into a `Table` of numbers, of
which `load` makes a `Dataset`. `groups` makes one for a regression, straight from the sheet.
`series` makes one of time series: `dates` reads its dates, and `calendar` counts the steps.
"""
