//! Writes one part of an archive.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use correlator::{Received, Source, Time};
use em_codec::file::{FileFormat, FileHeader, FileName, Record, RecordReader};
use em_codec::{Edition, ElementId, EventMessage, EventTime};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use sha2::{Digest, Sha256};
use store::journal_row::JournalRow;

use super::manifest::{Listing, MANIFEST, Manifest, Rows};
use crate::validator::Validated;

/// A file's header holds its number of events, so the events are buffered until the file is
/// written. When the buffers together exceed this size, the largest is written out.
const MEMORY_BYTES: usize = 48 << 20;

/// What the events of one file have in common. The format allows one element in a file, and the
/// manifest lists one address for it.
type Origin = (ElementId, Option<IpAddr>, FileFormat);

pub(super) struct Part {
    day_folder: PathBuf,
    temporary: PathBuf,
    /// How many of `day_folder` and its parents may not be durable yet, and so need an fsync.
    new_folders: usize,
    manifest: Manifest,
    open: BTreeMap<Origin, (FileHeader, Vec<u8>)>,
    open_bytes: usize,
    held: Vec<u8>,
}

impl Part {
    pub fn begin(day_folder: &Path, manifest: Manifest) -> Result<Self> {
        let temporary = day_folder.join(format!(".draft-{}", manifest.database));
        if temporary.exists() {
            std::fs::remove_dir_all(&temporary)?;
        }
        let new_folders =
            day_folder.ancestors().take_while(|folder| !folder.exists()).count().max(1);
        // Call data must not be readable by every user of the host.
        let created = DirBuilder::new().recursive(true).mode(0o750).create(&temporary);
        created.with_context(|| format!("cannot create {}", temporary.display()))?;
        Ok(Self {
            day_folder: day_folder.to_owned(),
            temporary,
            new_folders,
            manifest,
            open: BTreeMap::new(),
            open_bytes: 0,
            held: Vec::new(),
        })
    }

    /// Records in the manifest which of a stream's rows are in this part.
    pub fn cover(&mut self, stream: i64, first: i64, last: &JournalRow) {
        let last_sha256 = Some(last.sha256());
        self.manifest.journal.push(Rows { stream, first, last: last.number(), last_sha256 });
    }

    pub fn add(&mut self, event: Validated) -> Result<()> {
        match event {
            Ok(received) if self.add_to_file(&received) => {}
            Ok(received) => {
                let mut bytes = Vec::new();
                received.event.pack(&mut bytes);
                self.hold(received.at, received.source, "fits_no_file", &bytes)?;
            }
            Err(held) => {
                self.hold(held.received_at, held.source, held.reason.as_str(), &held.bytes)?
            }
        }
        if self.held.len() > MEMORY_BYTES / 4 {
            self.close_held()?;
        }
        if self.open_bytes > MEMORY_BYTES { self.close_largest() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<(PathBuf, Manifest)> {
        while !self.open.is_empty() {
            self.close_largest()?;
        }
        self.close_held()?;
        write_durably(&self.temporary.join(MANIFEST), &serde_json::to_vec_pretty(&self.manifest)?)?;
        File::open(&self.temporary)?.sync_all()?;

        let names = std::fs::read_dir(&self.day_folder)?.flatten().map(|entry| entry.file_name());
        let last = names.filter_map(|name| name.to_str()?.parse::<u32>().ok()).max().unwrap_or(0);
        let path = self.day_folder.join(format!("{:04}", last + 1));
        std::fs::rename(&self.temporary, &path)?;
        for folder in self.day_folder.ancestors().take(self.new_folders + 1) {
            File::open(folder)?.sync_all()?;
        }
        Ok((path, self.manifest))
    }

    fn hold(&mut self, at: Time, source: Source, reason: &str, bytes: &[u8]) -> Result<()> {
        let (source, bytes) = (source.to_string(), hex::encode(bytes));
        let line = json!({"received_at": at, "source": source, "reason": reason, "bytes": bytes});
        Ok(writeln!(self.held, "{line}")?)
    }

    /// Adds an event to a file of its edition's format, or of the other format if only that format
    /// can hold the event. Returns false if neither can.
    fn add_to_file(&mut self, received: &Received) -> bool {
        let header = &received.event.header;
        let mut formats = [FileFormat::PacketCable15, FileFormat::Etsi2001];
        if header.edition() == Edition::Etsi2001 {
            formats.reverse();
        }
        let mut record = Vec::with_capacity(256);
        let Some(format) =
            formats.into_iter().find(|format| encode(*format, &received.event, &mut record))
        else {
            return false;
        };
        // An event's time may have any character before its milliseconds, but a file header's time
        // may not.
        let time = header.time.civil().map_or(header.time, EventTime::new);
        let element = header.element_id.normalized();
        let (file, body) =
            self.open.entry((element, received.source.address(), format)).or_insert_with(|| {
                let mut file = FileHeader::new(format, element, time);
                file.zone = header.zone.or(file.zone);
                (file, Vec::new())
            });
        file.event_count += 1;
        file.completed = file.completed.max(time);
        self.open_bytes += record.len();
        body.append(&mut record);
        true
    }

    fn close_largest(&mut self) -> Result<()> {
        let largest = self.open.iter().max_by_key(|(_, (_, body))| body.len()).map(|(key, _)| *key);
        let Some(((_, address, _), (mut header, body))) =
            largest.and_then(|key| self.open.remove_entry(&key))
        else {
            return Ok(());
        };
        self.open_bytes -= body.len();
        header.sequence = self.manifest.files.len() as u64 + 1;
        let (mut header_bytes, mut name) = (Vec::new(), FileName::default());
        header.encode(&mut header_bytes);
        name.is_resent = true;
        let listing = self.write(
            format!("{}.gz", name.format(&header)),
            &[&header_bytes, &body],
            header.event_count,
        )?;
        self.manifest.events += header.event_count;
        self.manifest.files.push(Listing { address, ..listing });
        Ok(())
    }

    fn close_held(&mut self) -> Result<()> {
        let lines = std::mem::take(&mut self.held);
        if !lines.is_empty() {
            let count = lines.iter().filter(|byte| **byte == b'\n').count() as u64;
            let listing = self.write(
                format!("held-{}.ndjson.gz", self.manifest.held.len() + 1),
                &[&lines],
                count,
            )?;
            self.manifest.held.push(listing);
        }
        Ok(())
    }

    fn write(&self, name: String, pieces: &[&[u8]], events: u64) -> Result<Listing> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::new(4));
        pieces.iter().try_for_each(|piece| encoder.write_all(piece))?;
        let compressed = encoder.finish()?;
        write_durably(&self.temporary.join(&name), &compressed)?;
        Ok(Listing {
            name,
            address: None,
            events,
            size: compressed.len() as u64,
            sha256: hex::encode(Sha256::digest(&compressed)),
        })
    }
}

/// Encodes an event, and returns whether the record can be decoded again in full. In the 2001
/// format, a record whose Attribute_Count is too high cannot.
fn encode(format: FileFormat, event: &EventMessage, record: &mut Vec<u8>) -> bool {
    record.clear();
    let mut reader =
        RecordReader::new(&FileHeader::new(format, event.header.element_id, event.header.time));
    format.encode(event, record).is_ok() && {
        let mut rest = record.as_slice();
        matches!(reader.next(&mut rest), Ok(Some(Record::Event(..)))) && rest.is_empty()
    }
}

fn write_durably(path: &Path, bytes: &[u8]) -> Result<()> {
    let written = File::create_new(path)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
    written.with_context(|| format!("cannot write {}", path.display()))
}
