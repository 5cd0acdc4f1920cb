//! Journals a file as it arrives, and enters it in the transfer log.

use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use config::metrics::Metrics;
use config::{Live, Signals, Size};
use correlator::Source;
use em_codec::Framing;
use em_codec::file::scrub_interception;
use sha2::{Digest, Sha256};
use store::Store;
use store::files::{Ending, File, NewFile, Outcome};
use store::journal::Writer;
use store::journal_entry::{Content, Entry};
use tokio::io::AsyncRead;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::io::SyncIoBridge;
use tracing::{info, warn};

use super::{Accept, Counts, Failure, Item};

/// Each has a thread, a database connection, and about 12 MB.
const MAX_AT_ONCE: usize = 8;

/// Small enough that a RADIUS commit never waits long behind one.
const ROW_BYTES: usize = 512 << 10;

/// How much of one refused file is kept for review.
const MAX_KEPT: usize = 8 << 20;

const COMMIT_DEADLINE: Duration = Duration::from_secs(60);

/// One file on its way in.
pub struct Transfer {
    pub name: String,
    /// `None` for an import.
    pub ftp_user: Option<String>,
    /// Where its events come from, for the elements' zones.
    pub address: Option<IpAddr>,
    pub max_size: Size,
    /// The client said that it converts line ends, so any damage is put down to that.
    pub is_ascii_mode: bool,
    /// Whether captured requests must match their secret.
    pub verifies: bool,
    /// An archive's files are numbered by the archive, and not by their element.
    pub is_archive: bool,
}

pub struct Uploads {
    store: Store,
    settings: Live,
    metrics: Arc<Metrics>,
    signals: Arc<Signals>,
    places: Semaphore,
}

impl Uploads {
    pub fn new(store: Store, settings: Live, metrics: Arc<Metrics>, signals: Arc<Signals>) -> Self {
        Self { store, settings, metrics, signals, places: Semaphore::new(MAX_AT_ONCE) }
    }

    /// Returns once every whole event is committed. An error means that the database failed.
    pub async fn receive(
        self: &Arc<Self>,
        transfer: Transfer,
        input: impl AsyncRead + Send + Unpin + 'static,
    ) -> Result<File> {
        Ok(self.receive_and_count(transfer, input).await?.0)
    }

    /// The same, with the counts of a capture or a `detail` file.
    pub async fn receive_and_count(
        self: &Arc<Self>,
        transfer: Transfer,
        input: impl AsyncRead + Send + Unpin + 'static,
    ) -> Result<(File, Option<Counts>)> {
        let _place = self.places.acquire().await?;
        let Transfer { name, ftp_user, address, .. } = &transfer;
        let file = NewFile { name, ftp_user: ftp_user.as_deref(), address: *address };
        let (writer, id) = Writer::open_for_file(&self.store, file).await?;
        let (this, input) = (self.clone(), SyncIoBridge::new(input));
        let work = move || Journalling::new(&this, writer, id, &transfer).run(input);
        let (file, counts) = tokio::task::spawn_blocking(work).await??;

        let (name, user, outcome) = (&file.name, file.user.as_deref(), file.outcome.as_str());
        self.metrics.files.with(outcome).inc();
        match &file.detail {
            Some(detail) => warn!(name, user, outcome, events = file.events, "file {id}: {detail}"),
            None => info!(name, user, events = file.events, "file {id} is stored"),
        }
        if let Some((first, last)) = store::files::missing_before(&self.store, id).await? {
            warn!(element = file.element_id, "the files numbered {first} to {last} have not come");
        }
        Ok((file, counts))
    }
}

struct Journalling<'a> {
    uploads: &'a Uploads,
    writer: Writer,
    id: i64,
    transfer: &'a Transfer,
    row: Vec<u8>,
    ending: Ending,
    counts: Option<Counts>,
    has_intercepted: bool,
}

impl<'a> Journalling<'a> {
    fn new(uploads: &'a Uploads, writer: Writer, id: i64, transfer: &'a Transfer) -> Self {
        let (row, ending) = Default::default();
        Self { uploads, writer, id, transfer, row, ending, counts: None, has_intercepted: false }
    }

    fn run(mut self, input: impl Read + Send) -> Result<(File, Option<Counts>)> {
        let (transfer, settings) = (self.transfer, self.uploads.settings.borrow().clone());
        let accept = match transfer.ftp_user {
            Some(_) => Accept::EventFiles,
            None => Accept::Anything(Some(&settings.elements).filter(|_| transfer.verifies)),
        };
        let (mut digest, mut size, mut kept) = (Sha256::new(), 0, Vec::new());
        let mut raw = Tap::new(input, transfer.max_size, |bytes| {
            digest.update(bytes);
            size += bytes.len() as i64;
        });
        // An importer still has its file, and no capture or `detail` file can be scrubbed.
        let most_kept = if transfer.ftp_user.is_some() { MAX_KEPT } else { 0 };
        let read = super::unpacked(&mut raw).map_err(Failure::from).and_then(|plain| {
            let keep = |bytes: &[u8]| kept.extend(bytes.iter().take(most_kept - kept.len()));
            super::read(Tap::new(plain, transfer.max_size, keep), accept, &mut |item| {
                self.take(item)
            })
        });
        let read = match read {
            Ok(()) if transfer.is_ascii_mode && self.ending.damaged > 0 => Err(Failure::LineEnds),
            read => read,
        };
        self.ending.outcome = match read {
            Ok(()) => Outcome::Stored,
            Err(Failure::Sink(error)) => return Err(error),
            Err(Failure::Foreign(_)) => Outcome::Foreign,
            Err(Failure::Truncated(_)) => Outcome::Truncated,
            Err(Failure::LineEnds) => Outcome::LineEnds,
            Err(Failure::Oversized(_)) => Outcome::Oversized,
        };
        // The rest is read too, since a client that is cut off as it sends does not read the reply.
        let _ = io::copy(&mut raw, &mut io::sink());
        self.commit_row()?;

        let detail = self.detail(read.as_ref().err());
        let ending = &mut self.ending;
        (ending.size, ending.sha256) = (size, hex::encode(digest.finalize()));
        ending.detail = detail;
        ending.skipped = self.counts.as_ref().map_or(0, |counts| counts.not_understood as i64);
        if read.is_err() {
            ending.kept = fit_to_keep(kept);
        }
        let quota = settings.ftp.as_ref().map_or(Size(0), |ftp| ftp.review_quota);
        Ok((wait(self.writer.finish_file(self.id, ending, quota))?, self.counts))
    }

    /// All that went wrong, or else why an import gave no event.
    fn detail(&self, failure: Option<&Failure>) -> Option<String> {
        let damage = (failure.is_none() && self.ending.damaged > 0)
            .then(|| "it has damage, which is held in /v1/rejects".to_owned());
        let problems = self.counts.as_ref().and_then(Counts::problems);
        let parts = [problems, damage, failure.map(Failure::to_string)];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        if !parts.is_empty() {
            return Some(parts.join("; "));
        }
        if self.ending.events > 0 || self.transfer.ftp_user.is_some() {
            return None;
        }
        let reason = match &self.counts {
            _ if self.has_intercepted => "none of its messages is for accounting".to_owned(),
            Some(counts) => counts.other_content(),
            None => "it has only a header".to_owned(),
        };
        Some(format!("it holds no event: {reason}"))
    }

    fn take(&mut self, item: Item<'_>) -> Result<()> {
        match item {
            Item::Start(format, header) => {
                self.ending.format = Some(format);
                self.counts = Counts::for_format(format);
                self.ending.header = header.copied().filter(|_| !self.transfer.is_archive);
                self.ending.element_id = header.map(|header| header.element_id.to_string());
            }
            Item::Events(framing, attributes, address) => {
                self.add_events(framing, attributes, address)
            }
            Item::Damage(bytes) => {
                let mut bytes = bytes.to_vec();
                scrub_interception(&mut bytes);
                self.ending.damaged += 1;
                self.add(Content::Damage, &bytes, None);
            }
            Item::Counted(class, span) => {
                self.counts.iter_mut().for_each(|counts| counts.add(&class, span));
            }
        }
        if self.row.len() >= ROW_BYTES { self.commit_row() } else { Ok(()) }
    }

    fn add_events(&mut self, framing: Framing, attributes: &[u8], address: Option<IpAddr>) {
        let stripped = framing.strip_interception(attributes);
        if let Some(stripped) = &stripped {
            let count = stripped.events + stripped.attributes;
            self.uploads.metrics.intercepted.fetch_add(count, Ordering::Relaxed);
            self.has_intercepted = true;
        }
        let attributes = stripped.as_ref().map_or(attributes, |stripped| &stripped.bytes);
        if !attributes.is_empty() {
            if framing == Framing::Radius {
                for event in framing.events(attributes) {
                    self.ending.events += i64::from(event.is_ok());
                    self.ending.damaged += i64::from(event.is_err());
                }
            } else {
                // A record of an event-message file holds exactly one.
                self.ending.events += 1;
            }
            self.add(Content::Attributes(framing), attributes, address);
        }
    }

    fn add(&mut self, content: Content, bytes: &[u8], address: Option<IpAddr>) {
        let source = Source::File(self.id, address.or(self.transfer.address));
        Entry { at: config::now(), source, server: None, content, bytes }.write(&mut self.row);
    }

    fn commit_row(&mut self) -> Result<()> {
        wait(self.writer.append(&self.row))?;
        self.row.clear();
        self.uploads.signals.journalled.notify_one();
        Ok(())
    }
}

/// The start of a refused file without interception data, if that can be taken out of it.
fn fit_to_keep(mut start: Vec<u8>) -> Option<Vec<u8>> {
    if super::capture::is_start(&start) || super::detail::is_start(&start) {
        return None;
    }
    scrub_interception(&mut start);
    Some(start).filter(|start| !start.is_empty())
}

fn wait<T>(statement: impl Future<Output = store::Result<T>>) -> Result<T> {
    Ok(Handle::current().block_on(store::with_deadline(COMMIT_DEADLINE, statement))?)
}

/// Shows what passes to a watcher, and fails past a limit.
struct Tap<R, F> {
    input: R,
    limit: Size,
    left: u64,
    watch: F,
}

impl<R: Read, F: FnMut(&[u8])> Tap<R, F> {
    fn new(input: R, limit: Size, watch: F) -> Self {
        Self { input, limit, left: limit.0, watch }
    }
}

impl<R: Read, F: FnMut(&[u8])> Read for Tap<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(usize::try_from(self.left.max(1)).unwrap_or(usize::MAX));
        let count = self.input.read(&mut buffer[..wanted])?;
        let oversized = || io::Error::other(Failure::Oversized(self.limit));
        self.left = self.left.checked_sub(count as u64).ok_or_else(oversized)?;
        (self.watch)(&buffer[..count]);
        Ok(count)
    }
}
