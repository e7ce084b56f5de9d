"""Writes the .xls sample from made-up values. Run it in this folder, with xlwt installed."""

if __name__ == "__main__":
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([("y", "age"), (1, 52.5), (0,)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save("errors.xls")
