//! Journals a file as it arrives, and records it in the transfer log.

use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use config::metrics::Metrics;
use config::{LiveSettings, Signals, Size};
use correlator::Source;
use em_codec::Framing;
use em_codec::file::scrub_interception;
use sha2::{Digest, Sha256};
use store::Store;
use store::files::{File, NewFile, Outcome, TransferResult};
use store::journal::Writer;
use store::journal_entry::{Content, Entry};
use tokio::io::AsyncRead;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::io::SyncIoBridge;
use tracing::{info, warn};

use super::counts::Counts;
use super::item::{Failure, Item};
use super::reader::{self, Accept};
use super::{capture, detail};

/// Each upload uses a thread, a database connection and about 12 MB of memory.
const MAX_CONCURRENT_UPLOADS: usize = 8;

/// The size at which a journal row is committed. Rows are small, so that a RADIUS commit never
/// waits long behind an upload.
const ROW_BYTES: usize = 512 << 10;

/// The most bytes of a refused file that are kept for review.
const MAX_KEPT_BYTES: usize = 8 << 20;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

/// The description of an incoming file.
pub struct Transfer {
    pub name: String,
    /// `None` for an import.
    pub ftp_user: Option<String>,
    /// The source address of the file's events, which is used to find the elements' time zones.
    pub address: Option<IpAddr>,
    pub max_size: Size,
    /// Whether the FTP client chose ASCII mode. Any damage is then attributed to converted line
    /// ends.
    pub is_ascii_mode: bool,
    /// Whether captured requests must match their sender's shared secret.
    pub verifies: bool,
    /// Whether the file comes from an archive. Its sequence number is then the archive's, and not
    /// the element's.
    pub is_archive: bool,
}

/// Receives files from the FTP server and from imports, a limited number at a time.
pub struct Uploads {
    store: Store,
    settings: LiveSettings,
    metrics: Arc<Metrics>,
    signals: Arc<Signals>,
    permits: Semaphore,
}

impl Uploads {
    pub fn new(
        store: Store,
        settings: LiveSettings,
        metrics: Arc<Metrics>,
        signals: Arc<Signals>,
    ) -> Self {
        Self { store, settings, metrics, signals, permits: Semaphore::new(MAX_CONCURRENT_UPLOADS) }
    }

    /// Journals a file, and returns its entry in the transfer log once every complete event is
    /// committed, with the counts of a capture or a `detail` file. A faulty file is reported in
    /// the entry. An error means that the database failed.
    pub async fn receive(
        self: &Arc<Self>,
        transfer: Transfer,
        input: impl AsyncRead + Send + Unpin + 'static,
    ) -> Result<(File, Option<Counts>)> {
        let _permit = self.permits.acquire().await?;
        let Transfer { name, ftp_user, address, .. } = &transfer;
        let file = NewFile { name, ftp_user: ftp_user.as_deref(), address: *address };
        let (writer, id) = Writer::open_for_file(&self.store, file).await?;
        let (this, input) = (self.clone(), SyncIoBridge::new(input));
        let work = move || Upload::new(&this, writer, id, &transfer).run(input);
        let (file, counts) = tokio::task::spawn_blocking(work).await??;

        let (name, user, outcome) = (&file.name, file.user.as_deref(), file.outcome.as_str());
        self.metrics.files.with(outcome).inc();
        match &file.detail {
            Some(detail) => warn!(name, user, outcome, events = file.events, "file {id}: {detail}"),
            None => info!(name, user, events = file.events, "file {id} is stored"),
        }
        if let Some((first, last)) = store::files::missing_before(&self.store, id).await? {
            warn!(
                element = file.element_id,
                "the files numbered {first} to {last} have not arrived"
            );
        }
        Ok((file, counts))
    }
}

/// One file that is being journalled. The parsers block, so an upload has its own thread.
struct Upload<'a> {
    uploads: &'a Uploads,
    writer: Writer,
    id: i64,
    transfer: &'a Transfer,
    /// The journal entries that are not yet committed.
    row: Vec<u8>,
    /// The totals and the outcome, for the transfer log.
    ending: TransferResult,
    counts: Option<Counts>,
    has_intercepted: bool,
}

impl<'a> Upload<'a> {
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
        let mut raw = LimitedReader::new(input, transfer.max_size, |bytes| {
            digest.update(bytes);
            size += bytes.len() as i64;
        });
        // Nothing of an import is kept for review: the user still has the file, and interception
        // data cannot be removed from a capture or a `detail` file.
        let max_kept = if transfer.ftp_user.is_some() { MAX_KEPT_BYTES } else { 0 };
        let read = reader::unpacked(&mut raw).map_err(Failure::from).and_then(|plain| {
            let keep = |bytes: &[u8]| kept.extend(bytes.iter().take(max_kept - kept.len()));
            reader::read(LimitedReader::new(plain, transfer.max_size, keep), accept, &mut |item| {
                self.add_item(item)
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
        // Drain the input, since a client that is disconnected while sending never reads the reply.
        let _ = io::copy(&mut raw, &mut io::sink());
        self.commit_row()?;

        let detail = self.detail(read.as_ref().err());
        let ending = &mut self.ending;
        (ending.size, ending.sha256) = (size, hex::encode(digest.finalize()));
        ending.detail = detail;
        ending.skipped = self.counts.as_ref().map_or(0, |counts| counts.not_understood as i64);
        if read.is_err() {
            ending.kept = scrub_for_review(kept);
        }
        let quota = settings.ftp.as_ref().map_or(Size(0), |ftp| ftp.review_quota);
        Ok((block_on(self.writer.finish_file(self.id, ending, quota))?, self.counts))
    }

    /// Describes every problem with the file, or else why an import yielded no event.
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

    fn add_item(&mut self, item: Item<'_>) -> Result<()> {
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
                self.add_entry(Content::Damage, &bytes, None);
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
                // A record of an event-message file holds exactly one event.
                self.ending.events += 1;
            }
            self.add_entry(Content::Attributes(framing), attributes, address);
        }
    }

    fn add_entry(&mut self, content: Content, bytes: &[u8], address: Option<IpAddr>) {
        let source = Source::File(self.id, address.or(self.transfer.address));
        Entry { at: config::now(), source, server: None, content, bytes }.write(&mut self.row);
    }

    fn commit_row(&mut self) -> Result<()> {
        block_on(self.writer.append(&self.row))?;
        self.row.clear();
        self.uploads.signals.journalled.notify_one();
        Ok(())
    }
}

/// Removes interception data from the start of a refused file. Returns `None` if there is nothing
/// to keep, or if the format does not allow the removal.
fn scrub_for_review(mut start: Vec<u8>) -> Option<Vec<u8>> {
    if capture::is_start(&start) || detail::is_start(&start) {
        return None;
    }
    scrub_interception(&mut start);
    Some(start).filter(|start| !start.is_empty())
}

fn block_on<T>(statement: impl Future<Output = store::Result<T>>) -> Result<T> {
    Ok(Handle::current().block_on(store::with_deadline(COMMIT_TIMEOUT, statement))?)
}

/// A reader that shows each chunk to a callback, and fails once the input exceeds a size limit.
struct LimitedReader<R, F> {
    input: R,
    limit: Size,
    left: u64,
    inspect: F,
}

impl<R: Read, F: FnMut(&[u8])> LimitedReader<R, F> {
    fn new(input: R, limit: Size, inspect: F) -> Self {
        Self { input, limit, left: limit.0, inspect }
    }
}

impl<R: Read, F: FnMut(&[u8])> Read for LimitedReader<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(usize::try_from(self.left.max(1)).unwrap_or(usize::MAX));
        let count = self.input.read(&mut buffer[..wanted])?;
        let oversized = || io::Error::other(Failure::Oversized(self.limit));
        self.left = self.left.checked_sub(count as u64).ok_or_else(oversized)?;
        (self.inspect)(&buffer[..count]);
        Ok(count)
    }
}
