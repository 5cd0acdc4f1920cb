//! The text formats, with one line for each record: CSV, fixed width and NDJSON.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::Result;
use config::export::Layout;
use serde_json::{Map, Value};

use crate::layout::{Cell, CellType, RowWriter, as_text, cell_type};
use crate::record_csv::escape_formula;

pub(super) struct Csv(csv::Writer<BufWriter<File>>);

impl Csv {
    pub fn new(layout: &Layout, out: BufWriter<File>) -> Result<Self> {
        let mut builder = csv::WriterBuilder::new();
        let mut csv = Self(
            builder.terminator(csv::Terminator::CRLF).delimiter(layout.separator).from_writer(out),
        );
        write_heading(layout, &mut csv)?;
        Ok(csv)
    }
}

impl RowWriter for Csv {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()> {
        for cell in &cells {
            let text = if cell.is_string() { escape_formula(as_text(cell)) } else { as_text(cell) };
            self.0.write_field(text.as_bytes())?;
        }
        Ok(self.0.write_record(None::<&[u8]>)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

/// Fixed-width columns. The output is ASCII, so that a width in characters equals that in bytes.
pub(super) struct Fixed<'a> {
    layout: &'a Layout,
    out: BufWriter<File>,
}

impl<'a> Fixed<'a> {
    pub fn new(layout: &'a Layout, out: BufWriter<File>) -> Result<Self> {
        let mut fixed = Self { layout, out };
        write_heading(layout, &mut fixed)?;
        Ok(fixed)
    }
}

impl RowWriter for Fixed<'_> {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()> {
        for (column, cell) in self.layout.columns.iter().zip(&cells) {
            let width = column.width.map_or(0, |width| width.get().into());
            let text = match cell {
                Value::Bool(yes) => (if *yes { "Y" } else { "N" }).to_owned(),
                other => as_text(other).replace(|c| !matches!(c, ' '..='~'), "?"),
            };
            match cell_type(self.layout, column) {
                // A truncated number would look like a different, valid number.
                _ if text.len() > width => write!(self.out, "{:#<width$}", "")?,
                CellType::Integer => write!(self.out, "{text:>width$}")?,
                _ => write!(self.out, "{text:<width$}")?,
            }
        }
        Ok(writeln!(self.out)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.out.flush()?)
    }
}

pub(super) struct Ndjson<'a> {
    pub layout: &'a Layout,
    pub out: BufWriter<File>,
}

impl RowWriter for Ndjson<'_> {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()> {
        let names = self.layout.columns.iter().map(|column| column.name.clone());
        serde_json::to_writer(&mut self.out, &names.zip(cells).collect::<Map<_, _>>())?;
        Ok(writeln!(self.out)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.out.flush()?)
    }
}

fn write_heading(layout: &Layout, writer: &mut impl RowWriter) -> Result<()> {
    if layout.heading {
        writer
            .write_row(layout.columns.iter().map(|column| column.name.as_str().into()).collect())?;
    }
    Ok(())
}
