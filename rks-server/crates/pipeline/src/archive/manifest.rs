//! The manifest, which lists the files of one part of an archive, and the verification of those
//! files.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use config::durable::sha256;
use correlator::Time;
use ingest::files::{self, Accept, Item};
use serde::{Deserialize, Serialize};
use store::Day;

pub const MANIFEST: &str = "manifest.json";

/// Version 2 added `last_sha256`.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    version: u32,
    /// The day on which these events arrived, in UTC.
    pub day: String,
    pub database: String,
    pub created_at: Time,
    pub journal: Vec<Rows>,
    /// The total over all the event-message files, duplicates included.
    pub events: u64,
    pub files: Vec<Listing>,
    /// The rejected events, as JSON lines. An import does not read them.
    pub held: Vec<Listing>,
}

/// The rows of one journal stream.
#[derive(Serialize, Deserialize)]
pub struct Rows {
    pub stream: i64,
    pub first: i64,
    pub last: i64,
    /// The hash of the last row. A restored database gives the same numbers to other rows. A stream
    /// has only one writer, so an unchanged last row proves that the rows before it are unchanged.
    pub last_sha256: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    /// The address that sent the file's events, which may decide their time zone.
    pub address: Option<IpAddr>,
    pub events: u64,
    pub size: u64,
    pub sha256: String,
}

impl Manifest {
    pub(super) fn new(day: Day, database: &str) -> Self {
        Self {
            version: VERSION,
            day: day.to_string(),
            database: database.to_owned(),
            created_at: config::now(),
            journal: Vec::new(),
            events: 0,
            files: Vec::new(),
            held: Vec::new(),
        }
    }

    pub fn read(part: &Path) -> Result<Self> {
        let path = part.join(MANIFEST);
        let read = || -> Result<Self> {
            let manifest: Self = serde_json::from_slice(&std::fs::read(&path)?)?;
            ensure!(
                (1..=VERSION).contains(&manifest.version),
                "the manifest was written by a later release of rks"
            );
            let is_local = |listing: &Listing| {
                Path::new(&listing.name).file_name() == Some(listing.name.as_ref())
            };
            ensure!(
                manifest.files.iter().chain(&manifest.held).all(is_local),
                "the manifest names a file outside its folder"
            );
            Ok(manifest)
        };
        read().with_context(|| format!("cannot use {}", path.display()))
    }

    /// Reads every file back, and compares its size, checksum and count of events.
    pub fn verify(&self, part: &Path) -> Result<()> {
        let listed: u64 = self.files.iter().map(|listing| listing.events).sum();
        ensure!(
            listed == self.events,
            "{} lists {listed} of its {} events",
            part.join(MANIFEST).display(),
            self.events
        );
        let checks = (self.files.iter().map(|listing| (listing, false)))
            .chain(self.held.iter().map(|listing| (listing, true)));
        for (listing, is_held) in checks {
            let path = part.join(&listing.name);
            let check = || -> Result<()> {
                listing.check_bytes(&path)?;
                let input = files::unpacked(File::open(&path)?)?;
                let events = if is_held {
                    BufReader::new(input).split(b'\n').count() as u64
                } else {
                    count_events(input)?
                };
                ensure!(
                    events == listing.events,
                    "the file has {events} events, but the manifest says {}",
                    listing.events
                );
                Ok(())
            };
            check().with_context(|| format!("{} does not verify", path.display()))?;
        }
        Ok(())
    }
}

impl Listing {
    pub fn check_bytes(&self, path: &Path) -> Result<()> {
        let file = File::open(path)?;
        ensure!(
            file.metadata()?.len() == self.size && sha256(&file)? == self.sha256,
            "its checksum is not the manifest's"
        );
        Ok(())
    }
}

fn count_events(input: impl Read + Send) -> Result<u64> {
    let mut events = 0;
    files::read(input, Accept::EventFiles, &mut |item| {
        ensure!(!matches!(item, Item::Damage(_)), "the file is damaged");
        events += u64::from(matches!(item, Item::Events(..)));
        Ok(())
    })?;
    Ok(events)
}
