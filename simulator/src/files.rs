//! Writes traffic as event message files, which elements write when they cannot send.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use em_codec::file::{FileFormat, FileHeader, FileName};
use em_codec::{Edition, EventMessage};

/// Writes a file for each element into `folder`, in the format of its edition. Returns their paths.
pub fn write_files(
    events: impl Iterator<Item = EventMessage>,
    folder: &Path,
) -> io::Result<Vec<PathBuf>> {
    let (mut open, mut record) = (BTreeMap::new(), Vec::new());
    for event in events {
        let (_, header, file) = match open.entry(event.header.element_id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(begin(&event, folder)?),
        };
        record.clear();
        header.format.encode(&event, &mut record).map_err(io::Error::other)?;
        file.write_all(&record)?;
        (header.event_count, header.completed) = (header.event_count + 1, event.header.time);
    }
    let finish = |(path, header, mut file): (PathBuf, FileHeader, BufWriter<File>)| {
        file.rewind()?;
        write_header(&header, &mut file)?;
        file.flush().map(|()| path)
    };
    open.into_values().map(finish).collect()
}

fn begin(
    first: &EventMessage,
    folder: &Path,
) -> io::Result<(PathBuf, FileHeader, BufWriter<File>)> {
    let is_2001 = first.header.edition() == Edition::Etsi2001;
    let format = if is_2001 { FileFormat::Etsi2001 } else { FileFormat::PacketCable15 };
    let mut header = FileHeader::new(format, first.header.element_id, first.header.time);
    header.zone = first.header.zone;
    let path = folder.join(FileName::default().format(&header));
    let mut file = BufWriter::new(File::create(&path)?);
    write_header(&header, &mut file)?;
    Ok((path, header, file))
}

fn write_header(header: &FileHeader, file: &mut impl Write) -> io::Result<()> {
    let mut bytes = Vec::new();
    header.encode(&mut bytes);
    file.write_all(&bytes)
}
