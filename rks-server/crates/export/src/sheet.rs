//! A workbook for people. Text is stored as text, so no number loses a zero and no formula runs.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::Result;
use correlator::Cdr;
use correlator::cdr::FieldType;
use jiff::tz::TimeZone;
use rust_xlsxwriter::{Format, Workbook};
use serde_json::Value;

use super::layout::as_text;
use super::{Cell, Column, Layout, Writer, Zone};

/// What Excel lets a cell hold.
const MAX_CHARACTERS: usize = 32_767;

pub(super) struct Xlsx {
    workbook: Workbook,
    out: BufWriter<File>,
    /// Keeps a number as text even when someone edits its cell.
    text: Format,
    row: u32,
}

impl Xlsx {
    pub fn new(layout: &Layout, out: BufWriter<File>) -> Result<Self> {
        let mut workbook = Workbook::new();
        let sheet = workbook.add_worksheet_with_constant_memory()?.set_name("CDRs")?;
        let bold = Format::new().set_bold();
        for (column, index) in layout.columns.iter().zip(0..) {
            sheet.set_column_width(
                index,
                if column.field_type == FieldType::Time { 28 } else { 18 },
            )?;
            if layout.heading {
                sheet.write_string_with_format(0, index, &column.name, &bold)?;
            }
        }
        let row = layout.heading.into();
        sheet.set_freeze_panes(row, 0)?;
        Ok(Self { workbook, out, text: Format::new().set_num_format("@"), row })
    }
}

impl Writer for Xlsx {
    fn row(&mut self, cells: Vec<Cell>) -> Result<()> {
        let sheet = self.workbook.worksheet_from_index(0)?;
        for (cell, column) in cells.iter().zip(0..) {
            match (cell, cell.as_f64()) {
                (Value::Null, _) => continue,
                (Value::Bool(yes), _) => sheet.write_boolean(self.row, column, *yes)?,
                (_, Some(number)) => sheet.write_number(self.row, column, number)?,
                (_, None) => {
                    let text: String = as_text(cell).chars().take(MAX_CHARACTERS).collect();
                    sheet.write_string_with_format(self.row, column, text, &self.text)?
                }
            };
        }
        self.row += 1;
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.workbook.save_to_writer(&mut self.out)?;
        Ok(self.out.flush()?)
    }
}

/// Writes a workbook of every field of the records that `read` gives, with times in `zone`.
pub fn write_sheet(
    file: File,
    zone: &TimeZone,
    read: impl FnOnce(&mut dyn FnMut(&str) -> Result<()>) -> Result<()>,
) -> Result<()> {
    let layout = Layout {
        format: super::Format::Xlsx,
        columns: Column::every_field().collect(),
        heading: true,
        zone: Some(Zone::Named(zone.clone())),
        date_format: None,
        separator: b',',
        rounding: None,
        mask: 0,
    };
    let mut sheet = Box::new(Xlsx::new(&layout, BufWriter::new(file))?);
    read(&mut |record| sheet.row(crate::layout::cells(&layout, &Cdr::parse(record)?)?))?;
    sheet.finish()
}
