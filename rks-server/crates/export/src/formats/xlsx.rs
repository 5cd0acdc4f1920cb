//! Excel workbooks. Text is stored in text cells, so a telephone number keeps its leading zeros and
//! no value is evaluated as a formula.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::Result;
use config::export::{Column, Format, Layout, Zone};
use correlator::Cdr;
use correlator::cdr::FieldType;
use jiff::tz::TimeZone;
use rust_xlsxwriter::Workbook;
use serde_json::Value;

use crate::layout::{Cell, RowWriter, as_text, cells};

/// Excel's limit on the length of a cell.
const MAX_CHARACTERS: usize = 32_767;

/// Writes a workbook with a column for every field, and with times in `zone`. `read` must call its
/// argument with the JSON of each record.
pub fn write_xlsx(
    file: File,
    zone: &TimeZone,
    read: impl FnOnce(&mut dyn FnMut(&str) -> Result<()>) -> Result<()>,
) -> Result<()> {
    let layout = Layout {
        format: Format::Xlsx,
        columns: Column::every_field().collect(),
        heading: true,
        zone: Some(Zone::Named(zone.clone())),
        date_format: None,
        separator: b',',
        rounding: None,
        mask: 0,
    };
    let mut writer = Box::new(Xlsx::new(&layout, BufWriter::new(file))?);
    read(&mut |record| writer.write_row(cells(&layout, &Cdr::parse(record)?)?))?;
    writer.finish()
}

pub(super) struct Xlsx {
    workbook: Workbook,
    out: BufWriter<File>,
    /// Keeps a number as text even when someone edits its cell.
    text: rust_xlsxwriter::Format,
    row: u32,
}

impl Xlsx {
    pub fn new(layout: &Layout, out: BufWriter<File>) -> Result<Self> {
        let mut workbook = Workbook::new();
        let sheet = workbook.add_worksheet_with_constant_memory()?.set_name("CDRs")?;
        let bold = rust_xlsxwriter::Format::new().set_bold();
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
        Ok(Self { workbook, out, text: rust_xlsxwriter::Format::new().set_num_format("@"), row })
    }
}

impl RowWriter for Xlsx {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()> {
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
