//! `rks decode`: prints the event messages in files or in hex, without a server.

use std::io::{BufWriter, Cursor, Read, Stdout, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use config::{Config, Settings};
use correlator::{Received, Source, Time};
use em_codec::radius::{Code, Packet};
use em_codec::{EventMessage, Framing, Header};
use ingest::files::{self, Accept, Class, Counts, Failure, Item};
use tabwriter::TabWriter;
use web::EventView;

#[derive(Args)]
pub(super) struct Decode {
    /// Files in any format that `rks import` accepts, or the hex of a RADIUS packet, of its
    /// attributes or of an EM_Header [default: standard input]
    input: Vec<PathBuf>,
    /// The configuration file, for the elements' time zones and the names that the rules define
    #[arg(long, short, env = "RKS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Decode {
    pub fn run(self) -> Result<()> {
        let settings = Config::load(self.config.as_deref())?.settings;
        let mut printer = Printer {
            out: BufWriter::new(std::io::stdout()),
            settings,
            json: self.json,
            events: 0,
            errors: 0,
            counts: None,
        };
        let decoded = match self.input.as_slice() {
            [] => printer.stream(std::io::stdin()),
            [dash] if dash == Path::new("-") => printer.stream(std::io::stdin()),
            paths if paths.iter().any(|path| path.exists() || looks_like_a_path(path)) => {
                paths.iter().try_for_each(|path| printer.path(path))
            }
            words => {
                let words: Vec<_> = words.iter().map(|word| word.to_string_lossy()).collect();
                let text = words.join(" ");
                match from_hex(&text) {
                    Ok(bytes) => printer.bytes(&bytes),
                    Err(error) => Err(error.context("there is no such file")),
                }
            }
        };
        if self.json {
            writeln!(printer.out, "{}]", if printer.events == 0 { "[" } else { "\n" })?;
        }
        printer.out.flush()?;
        decoded?;
        ensure!(
            printer.errors == 0,
            "{} parts of the input are not event messages",
            printer.errors
        );
        ensure!(printer.events > 0, "there is no event message in the input");
        Ok(())
    }
}

/// Prints each event as it is read, so that a file may be of any size.
struct Printer {
    out: BufWriter<Stdout>,
    settings: Settings,
    json: bool,
    events: u64,
    errors: u64,
    /// The packet or line counts of the file that is being read.
    counts: Option<Counts>,
}

impl Printer {
    fn path(&mut self, path: &Path) -> Result<()> {
        if path.is_dir() {
            return super::import::files_in(path)?.iter().try_for_each(|file| self.path(file));
        }
        let file =
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        self.stream(file).with_context(|| path.display().to_string())
    }

    fn stream(&mut self, mut input: impl Read + Send) -> Result<()> {
        let mut start = Vec::new();
        input.by_ref().take(1 << 20).read_to_end(&mut start)?;
        if !files::is_known(&start) {
            let text = config::decode_text(&start)
                .ok()
                .context("the input is neither hex nor a file of event messages")?;
            ensure!(input.read(&mut [0])? == 0, "hex input is limited to 1 MiB");
            return self.bytes(&from_hex(&text)?);
        }
        let input = files::unpacked(Cursor::new(start).chain(input))?;
        let before = (self.events, self.errors);
        match files::read(input, Accept::Anything(None), &mut |item| self.item(item)) {
            Err(Failure::Sink(error)) => return Err(error),
            read => read?,
        }
        if let Some(counts) = self.counts.take().filter(|_| before == (self.events, self.errors)) {
            self.out.flush()?;
            writeln!(std::io::stderr(), "a file holds no event: {}", counts.other_content())?;
        }
        Ok(())
    }

    /// Detects the framing from the first bytes. A bare header starts with its two-byte version,
    /// whose first byte is zero and whose second is not.
    fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let framing = match bytes {
            [] => bail!("no bytes were given"),
            [0, 0, 0, 1, ..] => Framing::Wide,
            [0, ..] => return self.event(EventMessage::new(Header::decode(bytes)?), None),
            [1, ..] => Framing::Narrow,
            // The attribute NAS-IP-Address starts with the same byte as an Accounting-Request.
            // Its other bytes do not form a valid packet Length.
            [4, 6, ..] if Packet::parse(bytes).is_err() => Framing::Radius,
            [code, ..] if Code(*code) == Code::ACCOUNTING_REQUEST => {
                let packet = Packet::parse(bytes)?;
                return self.item(Item::Events(
                    Framing::Radius,
                    &packet.unsigned_attributes(),
                    None,
                ));
            }
            _ => Framing::Radius,
        };
        self.item(Item::Events(framing, bytes, None))
    }

    fn item(&mut self, item: Item<'_>) -> Result<()> {
        match item {
            Item::Start(format, Some(header)) if !self.json => writeln!(
                self.out,
                "File {} of element {}, in the {format} format: {} events, from {} to {}\n",
                header.sequence,
                header.element_id,
                header.event_count,
                header.created,
                header.completed,
            )?,
            Item::Start(format, _) => self.counts = Counts::for_format(format),
            Item::Events(framing, attributes, address) => {
                for event in framing.events(attributes) {
                    match event {
                        Ok(event) => self.event(event, address)?,
                        Err(damaged) => self.report_error(&damaged.to_string())?,
                    }
                }
            }
            Item::Damage(bytes) => {
                self.report_error(&format!("{} bytes are damaged", bytes.len()))?
            }
            Item::Counted(class, span) => {
                let Some(counts) = &mut self.counts else { return Ok(()) };
                counts.add(&class, span);
                if let Class::NotUnderstood(reason) = class {
                    let place = counts.location(span);
                    self.report_error(&format!("{place}: {reason}"))?;
                }
            }
        }
        Ok(())
    }

    fn event(&mut self, event: EventMessage, address: Option<IpAddr>) -> Result<()> {
        let received = Received::new(event, Source::File(0, address), Time::default());
        let time = correlator::utc_time(&received, &self.settings.elements);
        let view = EventView::new(&received.event, time, self.settings.rules.dictionary());
        if self.json {
            let separator = if self.events == 0 { '[' } else { ',' };
            write!(self.out, "{separator}\n{}", serde_json::to_string(&view)?)?;
        } else {
            let mut lines = TabWriter::new(Vec::new()).minwidth(0).padding(2);
            writeln!(lines, "{view}")?;
            self.out.write_all(&lines.into_inner().ok().context("cannot format the event")?)?;
        }
        self.events += 1;
        Ok(())
    }

    fn report_error(&mut self, what: &str) -> Result<()> {
        self.errors += 1;
        self.out.flush()?;
        Ok(writeln!(std::io::stderr(), "after event {}: {what}", self.events)?)
    }
}

/// Hex input never contains a full stop or a slash.
fn looks_like_a_path(word: &Path) -> bool {
    word.to_string_lossy().contains(['.', '/'])
}

/// Parses hex as tools print it: with `0x`, spaces, colons or line breaks.
fn from_hex(text: &str) -> Result<Vec<u8>> {
    let words = text.split(|c: char| c.is_whitespace() || c == ':' || c == ',');
    let digits: String =
        words.map(|word| word.trim_start_matches("0x").trim_start_matches("0X")).collect();
    if let Some(invalid) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        bail!("the input is neither hex nor a file of event messages: it contains {invalid:?}");
    }
    hex::decode(digits).context("the hex has an odd number of digits")
}
