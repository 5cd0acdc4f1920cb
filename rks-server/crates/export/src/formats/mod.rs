//! The file formats of a batch. Each format implements [`RowWriter`].

mod parquet;
mod text;
mod xlsx;

use std::fs::File;
use std::io::BufWriter;

use anyhow::Result;
use config::export::{Format, Layout};

use self::parquet::Parquet;
use self::text::{Csv, Fixed, Ndjson};
use self::xlsx::Xlsx;
pub use self::xlsx::write_xlsx;
use crate::layout::RowWriter;

/// Starts a file in the layout's format.
pub(crate) fn writer(layout: &Layout, out: BufWriter<File>) -> Result<Box<dyn RowWriter + '_>> {
    Ok(match layout.format {
        Format::Csv => Box::new(Csv::new(layout, out)?),
        Format::Fixed => Box::new(Fixed::new(layout, out)?),
        Format::Ndjson => Box::new(Ndjson { layout, out }),
        Format::Parquet => Box::new(Parquet::new(layout, out)?),
        Format::Xlsx => Box::new(Xlsx::new(layout, out)?),
    })
}
