"""From the bytes of a CSV file or a workbook to tables, columns, numbers and dates."""
