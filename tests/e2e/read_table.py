"""Prints a CSV, Parquet or xlsx file as JSON rows. Usage: read_table.py FILE"""

import csv
import json
import sys

import openpyxl
import pyarrow.parquet

path = sys.argv[1]
if path.endswith(".parquet"):
    rows = pyarrow.parquet.read_table(path).to_pylist()
elif path.endswith(".csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
else:
    heading, *body = openpyxl.load_workbook(path).active.rows
    assert all(cell.data_type != "f" for row in body for cell in row), "a cell is a formula"
    rows = [{name.value: cell.value for name, cell in zip(heading, row)} for row in body]
json.dump(rows, sys.stdout, default=lambda time: time.isoformat())
