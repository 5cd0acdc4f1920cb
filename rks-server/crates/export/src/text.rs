//! The formats that have a line for each record.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::Result;
use serde_json::{Map, Value};

use super::layout::{Kind, as_text};
use super::{Cell, Layout, Writer};
use crate::record_csv::disarm;

fn heading(layout: &Layout, writer: &mut impl Writer) -> Result<()> {
    if layout.heading {
        writer.row(layout.columns.iter().map(|column| column.name.as_str().into()).collect())?;
    }
    Ok(())
}

pub(super) struct Csv(csv::Writer<BufWriter<File>>);

impl Csv {
    pub fn new(layout: &Layout, out: BufWriter<File>) -> Result<Self> {
        let mut builder = csv::WriterBuilder::new();
        let mut csv = Self(
            builder.terminator(csv::Terminator::CRLF).delimiter(layout.separator).from_writer(out),
        );
        heading(layout, &mut csv)?;
        Ok(csv)
    }
}

impl Writer for Csv {
    fn row(&mut self, cells: Vec<Cell>) -> Result<()> {
        for cell in &cells {
            let text = if cell.is_string() { disarm(as_text(cell)) } else { as_text(cell) };
            self.0.write_field(text.as_bytes())?;
        }
        Ok(self.0.write_record(None::<&[u8]>)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

/// ASCII alone, so that a width in characters is one in bytes.
pub(super) struct Fixed<'a> {
    layout: &'a Layout,
    out: BufWriter<File>,
}

impl<'a> Fixed<'a> {
    pub fn new(layout: &'a Layout, out: BufWriter<File>) -> Result<Self> {
        let mut fixed = Self { layout, out };
        heading(layout, &mut fixed)?;
        Ok(fixed)
    }
}

impl Writer for Fixed<'_> {
    fn row(&mut self, cells: Vec<Cell>) -> Result<()> {
        for (column, cell) in self.layout.columns.iter().zip(&cells) {
            let width = column.width.map_or(0, |width| width.get().into());
            let text = match cell {
                Value::Bool(yes) => (if *yes { "Y" } else { "N" }).to_owned(),
                other => as_text(other).replace(|c| !matches!(c, ' '..='~'), "?"),
            };
            match crate::layout::kind(self.layout, column) {
                // A number that is cut to fit would pass for another.
                _ if text.len() > width => write!(self.out, "{:#<width$}", "")?,
                Kind::Integer => write!(self.out, "{text:>width$}")?,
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

impl Writer for Ndjson<'_> {
    fn row(&mut self, cells: Vec<Cell>) -> Result<()> {
        let names = self.layout.columns.iter().map(|column| column.name.clone());
        serde_json::to_writer(&mut self.out, &names.zip(cells).collect::<Map<_, _>>())?;
        Ok(writeln!(self.out)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.out.flush()?)
    }
}
