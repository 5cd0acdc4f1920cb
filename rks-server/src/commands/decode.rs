use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use correlator::{Received, Source, Time};
use em_codec::radius::{Code, Packet};
use em_codec::{Damaged, EventMessage, Framing, Header};

use super::output;
use crate::config::{self, Config};
use crate::event_view::EventView;

#[derive(Args)]
pub(super) struct Decode {
    /// Hex, or a file of hex: a RADIUS packet, its attributes, or an EM_Header alone [default: standard input]
    input: Vec<String>,
    /// Take the elements' zones, and the names that the rules define, from this configuration
    #[arg(long, short, env = "RKS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Decode {
    pub fn run(self) -> Result<()> {
        let settings = Config::load(self.config.as_deref())?.settings;
        let text = match self.input.as_slice() {
            [path] if Path::new(path).is_file() => config::read_text(Path::new(path))?,
            [] => read_standard_input()?,
            [dash] if dash == "-" => read_standard_input()?,
            words => words.join(" "),
        };
        let (mut views, mut damage) = (Vec::new(), Vec::new());
        for event in events(&from_hex(&text)?)? {
            match event {
                Ok(event) => {
                    let received = Received::new(
                        event,
                        Source::Radius(Ipv4Addr::UNSPECIFIED.into()),
                        Time::default(),
                    );
                    let time = correlator::utc_time(&received, &settings.elements);
                    views.push(EventView::new(&received.event, time, settings.rules.dictionary()));
                }
                Err(damaged) => damage.push(damaged.to_string()),
            }
        }
        if self.json {
            output::print_json(&views)?;
        } else {
            let mut out = output::table();
            write!(
                out,
                "{}",
                views.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")
            )?;
            out.flush()?;
        }
        ensure!(damage.is_empty(), "not an event message: {}", damage.join("; "));
        ensure!(!views.is_empty(), "there is no event message in these bytes");
        Ok(())
    }
}

fn read_standard_input() -> Result<String> {
    let mut text = String::new();
    std::io::stdin()
        .take(16 << 20)
        .read_to_string(&mut text)
        .context("standard input is not hex")?;
    Ok(text)
}

/// Takes hex as tools print it: with `0x`, spaces, colons or line breaks.
fn from_hex(text: &str) -> Result<Vec<u8>> {
    let words = text.split(|c: char| c.is_whitespace() || c == ':' || c == ',');
    let digits: String =
        words.map(|word| word.trim_start_matches("0x").trim_start_matches("0X")).collect();
    if let Some(stray) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        bail!("the input is neither hex nor a file: it holds {stray:?}");
    }
    hex::decode(digits).context("the hex has an odd number of digits")
}

/// The first bytes show how much framing there is. A header's are its version, so 0 and then not 0.
fn events(bytes: &[u8]) -> Result<Vec<Result<EventMessage, Damaged>>> {
    Ok(match bytes {
        [] => bail!("no bytes were given"),
        [0, 0, 0, 1, ..] => Framing::Wide.events(bytes).collect(),
        [0, ..] => vec![Ok(EventMessage::new(Header::decode(bytes)?))],
        [1, ..] => Framing::Narrow.events(bytes).collect(),
        // NAS-IP-Address starts with the same byte as a request, and goes on as no Length can.
        [4, 6, high, ..] if *high > 16 || Packet::parse(bytes).is_err() => {
            Framing::Radius.events(bytes).collect()
        }
        [code, ..] if Code(*code) == Code::ACCOUNTING_REQUEST => {
            Packet::parse(bytes)?.events().collect()
        }
        _ => Framing::Radius.events(bytes).collect(),
    })
}
