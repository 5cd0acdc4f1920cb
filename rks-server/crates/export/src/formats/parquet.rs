//! Apache Parquet.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use config::export::Layout;
use parquet::basic::{Compression, ConvertedType, Repetition, Type as PhysicalType};
use parquet::data_type::{BoolType, ByteArrayType, DataType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::Type;

use crate::layout::{Cell, CellType, RowWriter, as_text, cell_type};

/// The number of rows in a row group. A whole group is held in memory until it is written.
const GROUP_ROWS: usize = 8192;

pub(super) struct Parquet {
    file: SerializedFileWriter<BufWriter<File>>,
    columns: Vec<(CellType, Vec<Cell>)>,
    rows: usize,
}

impl Parquet {
    pub fn new(layout: &Layout, out: BufWriter<File>) -> Result<Self> {
        let mut fields = Vec::new();
        for column in &layout.columns {
            let (physical, converted) = match cell_type(layout, column) {
                CellType::Integer => (PhysicalType::INT64, ConvertedType::NONE),
                CellType::Boolean => (PhysicalType::BOOLEAN, ConvertedType::NONE),
                CellType::Instant => (PhysicalType::INT64, ConvertedType::TIMESTAMP_MILLIS),
                CellType::Text => (PhysicalType::BYTE_ARRAY, ConvertedType::UTF8),
            };
            let field =
                Type::primitive_type_builder(&column.name, physical).with_converted_type(converted);
            fields.push(Arc::new(field.with_repetition(Repetition::OPTIONAL).build()?));
        }
        let schema = Type::group_type_builder("cdr").with_fields(fields).build()?;
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        Ok(Self {
            file: SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties))?,
            columns: layout
                .columns
                .iter()
                .map(|column| (cell_type(layout, column), Vec::new()))
                .collect(),
            rows: 0,
        })
    }

    fn write_group(&mut self) -> Result<()> {
        let mut group = self.file.next_row_group()?;
        for (kind, cells) in &mut self.columns {
            let column = group.next_column()?.context("the schema lacks a column")?;
            match kind {
                CellType::Integer | CellType::Instant => {
                    write::<Int64Type>(column, cells, Cell::as_i64)?
                }
                CellType::Boolean => write::<BoolType>(column, cells, Cell::as_bool)?,
                CellType::Text => {
                    write::<ByteArrayType>(column, cells, |cell| cell.as_str().map(Into::into))?
                }
            }
            cells.clear();
        }
        group.close()?;
        self.rows = 0;
        Ok(())
    }
}

impl RowWriter for Parquet {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()> {
        for ((kind, column), cell) in self.columns.iter_mut().zip(cells) {
            let is_json = *kind == CellType::Text && !cell.is_null() && !cell.is_string();
            column.push(if is_json { as_text(&cell).into() } else { cell });
        }
        self.rows += 1;
        if self.rows == GROUP_ROWS { self.write_group() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        if self.rows > 0 {
            self.write_group()?;
        }
        Ok(self.file.into_inner()?.flush()?)
    }
}

fn write<T: DataType>(
    mut column: SerializedColumnWriter<'_>,
    cells: &[Cell],
    read: impl Fn(&Cell) -> Option<T::T>,
) -> Result<()> {
    let values: Vec<_> = cells.iter().map(read).collect();
    let present: Vec<_> = values.iter().map(|value| i16::from(value.is_some())).collect();
    let values: Vec<_> = values.into_iter().flatten().collect();
    column.typed::<T>().write_batch(&values, Some(&present), None)?;
    Ok(column.close()?)
}
