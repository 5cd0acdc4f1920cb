//! `rks simulate`: by itself the elements of a telephone network, and with a word after it the
//! neighbours of an application manager.

mod args;
mod cmts;
mod ims;
mod rx;

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use correlator::{Period, Time};
use em_codec::Edition;
use jiff::{SignedDuration, Timestamp};
use simulator::{Delivery, Fraud, Profile, Report, Traffic};

use self::args::{fraction, resolve};
use super::local::Local;
use super::output;
use crate::data_dir::Addresses;

#[derive(Subcommand)]
enum Neighbour {
    /// Make one call over Rx from its SDP, and print the gates and the BCID that it gets
    Rx(Box<rx::Options>),
    /// Make calls over Rx in real time, as a P-CSCF would
    Ims(ims::Options),
    /// Serve as a policy server and CMTS, until stopped
    Cmts(cmts::Options),
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Simulate {
    #[command(subcommand)]
    neighbour: Option<Neighbour>,
    /// How many calls [default: 100, or no end with --live]
    #[arg(long)]
    calls: Option<u64>,
    /// Calls a second, on the elements' clocks
    #[arg(long, default_value = "10")]
    rate: f64,
    /// Go on in real time, after ten minutes of past calls. Without this all calls lie in the past
    #[arg(long)]
    live: bool,
    /// When the first call starts. With the same seed and start, the bytes are the same
    #[arg(long, value_name = "TIME")]
    start: Option<Time>,
    /// Decides every choice
    #[arg(long, default_value = "1")]
    seed: u64,
    /// The standard to follow
    #[arg(long, default_value = "1.5")]
    edition: EditionName,
    /// Add this to the elements' IDs, so that several runs can send at once
    #[arg(long, default_value = "0", value_name = "NUMBER")]
    site: u8,
    /// Report numbers as PacketCable 1.5 does: no dialling prefix, Intl_Code, Dial_Around_Code, and
    /// a blank Charge_Number unless another party pays
    #[arg(long)]
    standard_numbers: bool,
    /// Have either party hang up, and give each element its own time zone and clock error
    #[arg(long)]
    varied_elements: bool,
    /// Make the calls those of a fraud
    #[arg(long, value_name = "KIND")]
    fraud: Option<FraudName>,
    /// Write what each record should say to this file, one JSON object a line
    #[arg(long, value_name = "FILE", conflicts_with = "live")]
    expected: Option<PathBuf>,
    /// Write a file for each element into this folder, and send nothing
    #[arg(long, value_name = "DIR", conflicts_with = "live")]
    files: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sending: Sending,
    #[command(flatten)]
    local: Local,
}

#[derive(Clone, Copy, ValueEnum)]
enum EditionName {
    #[value(name = "2001")]
    Etsi2001,
    #[value(name = "1.5")]
    PacketCable15,
}

#[derive(Clone, Copy, ValueEnum)]
enum FraudName {
    /// One subscriber's line makes many long calls at once to a range abroad
    RevenueShare,
    /// One number abroad rings many subscribers once, so that they call it back
    OneRing,
}

#[derive(Args)]
#[command(next_help_heading = "Sending")]
struct Sending {
    /// A RADIUS server; repeat it for the secondary [default: the local server]
    #[arg(long, value_name = "HOST:PORT")]
    server: Vec<String>,
    /// The shared secret [default: sixteen zeros]
    #[arg(long, env = "RKS_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// The most events in one request
    #[arg(long, default_value = "1")]
    batch: std::num::NonZeroUsize,
    /// How long to wait for each answer
    #[arg(long, default_value = "1s")]
    timeout: Period,
    /// How often to repeat a request before turning to the next server
    #[arg(long, default_value = "3")]
    retries: u32,
    /// The share of events, from 0 to 1, to hold back until the server asks for them
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    withhold: f64,
    /// The share to send twice
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    duplicate: f64,
    /// The share to send out of order
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    reorder: f64,
}

impl Simulate {
    pub fn run(self) -> Result<()> {
        match self.neighbour {
            Some(Neighbour::Rx(options)) => options.run(),
            Some(Neighbour::Ims(options)) => options.run(),
            Some(Neighbour::Cmts(options)) => options.run(),
            None => self.make_calls(),
        }
    }

    fn make_calls(&self) -> Result<()> {
        let profile = self.profile()?;
        if let Some(path) = &self.expected {
            write_expected(&profile, path)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match &self.files {
            Some(folder) => self.write_files(profile, folder),
            None => self.send(profile),
        }
    }

    fn write_files(&self, profile: Profile, folder: &Path) -> Result<()> {
        let events = Traffic::new(profile).map(|emission| emission.event);
        let written =
            std::fs::create_dir_all(folder).and_then(|()| simulator::write_files(events, folder));
        let paths = written.with_context(|| format!("cannot write to {}", folder.display()))?;
        if self.json {
            return output::print_json(&serde_json::json!({"files": paths}));
        }
        Ok(paths.iter().try_for_each(|path| writeln!(stdout(), "{}", path.display()))?)
    }

    fn send(&self, profile: Profile) -> Result<()> {
        let delivery = self.sending.delivery(&self.local, self.seed)?;
        let (calls, started) = (profile.calls, Instant::now());
        let report = simulator::deliver(Traffic::new(profile), &delivery, |_| {})?;
        if self.json {
            return output::print_json(&report);
        }
        let Report { events, requests, retries, failovers, withheld, never_asked_for, .. } = report;
        let (mut out, seconds) = (stdout(), started.elapsed().as_secs_f64());
        writeln!(
            out,
            "Sent {calls} calls as {events} events in {requests} requests, in {seconds:.1} s."
        )?;
        if retries > 0 {
            writeln!(out, "There were {retries} retries and {failovers} failovers.")?;
        }
        if withheld > 0 {
            writeln!(
                out,
                "Of {withheld} withheld events, {never_asked_for} were never asked for."
            )?;
        }
        Ok(())
    }

    fn profile(&self) -> Result<Profile> {
        ensure!((0.001..=1e6).contains(&self.rate), "--rate must be from 0.001 to 1000000");
        let calls = self.calls.unwrap_or(if self.live { u64::MAX } else { 100 });
        let now = Timestamp::from_second(Timestamp::now().as_second())?;
        let mut profile = Profile::new(calls, now);
        (profile.seed, profile.calls_per_second, profile.site) = (self.seed, self.rate, self.site);
        profile.standard_numbers = self.standard_numbers;
        profile.varied_elements = self.varied_elements;
        profile.edition = match self.edition {
            EditionName::Etsi2001 => Edition::Etsi2001,
            EditionName::PacketCable15 => Edition::PacketCable15,
        };
        profile.fraud = self.fraud.map(|fraud| match fraud {
            FraudName::RevenueShare => Fraud::RevenueShare,
            FraudName::OneRing => Fraud::OneRing,
        });
        let past = if self.live { SignedDuration::from_mins(10) } else { profile.length() };
        profile.start = match self.start {
            Some(start) => start.timestamp(),
            None => now
                .checked_sub(past)
                .context("that many calls at that rate would reach too far back")?,
        };
        Ok(profile)
    }
}

impl Sending {
    fn delivery(&self, local: &Local, seed: u64) -> Result<Delivery> {
        let mut servers =
            self.server.iter().map(|server| resolve(server, 1813)).collect::<Result<Vec<_>>>()?;
        if servers.is_empty() {
            let data_dir = local.data_dir()?;
            let first =
                data_dir.addresses()?.and_then(|addresses| addresses.radius.first().copied());
            let folder = data_dir.path().display();
            let missing = || {
                format!("no server is running from {folder}: start `rks serve`, or give --server")
            };
            servers.push(Addresses::reachable(first.with_context(missing)?));
        }
        ensure!(
            servers.iter().all(|server| server.is_ipv4() == servers[0].is_ipv4()),
            "mix no IPv4 and IPv6 servers"
        );
        let mut delivery = Delivery::to(servers);
        delivery.secret = self.secret.clone().map_or(delivery.secret, String::into_bytes);
        delivery.seed = seed;
        delivery.batch = self.batch.get();
        delivery.timeout = Duration::from(self.timeout);
        delivery.retries = self.retries;
        delivery.withhold = self.withhold;
        delivery.duplicate = self.duplicate;
        delivery.reorder = self.reorder;
        Ok(delivery)
    }
}

fn write_expected(profile: &Profile, path: &Path) -> Result<()> {
    let mut file = std::io::BufWriter::new(std::fs::File::create(path)?);
    Traffic::expected(profile)
        .try_for_each(|record| writeln!(file, "{}", serde_json::json!(record)))?;
    Ok(file.flush()?)
}
