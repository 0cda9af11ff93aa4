"""Reading tables of data as people save them.

`read.read_data` runs these steps, and each one knows its answer or asks for it:

1. `grid` and `workbook` turn the file into rows of cells.
2. `layout` finds the separator and the header, and `table` holds the columns.
   `wide` turns a table with a column for each time on its side. `groups` joins a
   header in two rows, and `footnotes` takes the marks off values.
3. `clock` chooses the columns of time, and `times` reads them: as numbers
   (`number_column`, `new_year`), dates (`date_column`, `yearless`), weeks, months or
   quarters (`period_column`, `codes`, `weeks`), or from several columns (`compound`).
4. `rows` and `span` keep the rows that were asked for, and `repeats` settles the
   rows that share a time.
5. `values` gives the numbers, or their sums (less `totals`) or counts.

`cells`, `dates`, `periods` and `words` read single cells and names. `advice` words
the questions.
"""
